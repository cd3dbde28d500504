"""Solve the desk board's copper with openEMS, from its KiCad file. It needs Debian's kicad and python3-openems.

There is a port at each connector and in place of each inductor. The capacitors are short circuits, and the diodes and
resistors are left out. One more port, in place of a diode, gives the inductance of the copper that leads to it.

Usage: /usr/bin/python3 desk_fields.py FOLDER solve | write | check
- solve drives each port in turn. Finished ports stay in FOLDER, and several copies of it may share the work.
- write closes the traces' inductors, and writes the Touchstone files of the package and of the example.
- check drives two ports again on a finer mesh, and prints how far their results move.
"""

import itertools
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pcbnew

# openEMS 0.0.35 uses these names, which NumPy has dropped.
np.float, np.int, np.complex = float, int, complex  # noqa: NPY001
from CSXCAD import ContinuousStructure  # noqa: E402
from openEMS import openEMS  # noqa: E402

ROOT = Path(__file__).resolve().parent.parent
EXAMPLE = ROOT / "examples/desk-board"
BOARD = EXAMPLE / "kicad/desk.kicad_pcb"
CELLS = [f"{row}{column}" for row, column in itertools.combinations_with_replacement(range(1, 7), 2)]
PORTS = [*(f"J{n}" for n in range(1, 7)), *(f"L{cell}" for cell in CELLS), *(f"L{n}" for n in range(1, 7)), "D24"]
CHECKED = ("J2", "L24")
FREQUENCIES_HZ = np.arange(500, 1901, 50) * 1e6
CARRIER_HZ, TRACE_INDUCTOR = 9e8, {"henry": 5.6e-9, "q": 60, "self_resonance_hz": 8e9}
CARRIER = int(np.abs(FREQUENCIES_HZ - CARRIER_HZ).argmin())
PREPREG, CORE, LOSS_TANGENT = 0.2104, 1.065, 0.02
# The height of each copper layer, in mm.
Z = {"B.Cu": 0.0, "In2.Cu": PREPREG, "In1.Cu": PREPREG + CORE, "F.Cu": 2 * PREPREG + CORE}
# The size of a cell at an edge of the copper, and the number of cells through the prepreg.
MESHES = {"usual": (0.2, 2), "fine": (0.12, 3)}
DURATION_S, LARGEST_CELL = 2.2e-9, 3.0
# Half the side of the squares that stand for a via, its pads, and its holes in the planes.
BARREL, VIA_PAD, ANTIPAD = 0.1, 0.26, 0.48


class Box(NamedTuple):
    """A rectangle of copper, by its lowest and its highest x and y."""

    net: str
    layer: str
    low: np.ndarray
    high: np.ndarray


def millimetres(point) -> np.ndarray:
    return np.array([point.x, point.y]) / 1e6


def box_of(item, layer: str) -> Box:
    bounds = item.GetBoundingBox()
    return Box(item.GetNetname(), layer, millimetres(bounds.GetOrigin()), millimetres(bounds.GetEnd()))


class Copper:
    """Bias tracks are thin `wires`. What lies between the filters and the header is left out."""

    def __init__(self, path: Path) -> None:
        board = pcbnew.LoadBoard(str(path))
        edge = board.GetBoardEdgesBoundingBox()
        self.low, self.high = millimetres(edge.GetOrigin()), millimetres(edge.GetEnd())
        self.cutouts = [box_of(zone, "In1.Cu") for zone in board.Zones() if zone.GetIsRuleArea()]
        self.pads = {
            part.GetReference(): [
                box_of(pad, "F.Cu" if pad.IsOnLayer(pcbnew.F_Cu) else "B.Cu")
                for pad in sorted(part.Pads(), key=lambda pad: pad.GetNumber())
            ]
            for part in board.GetFootprints()
            if part.GetAttributes() & pcbnew.FP_SMD
        }
        self.boxes, self.wires, self.vias = [*itertools.chain(*self.pads.values())], [], []
        for item in board.GetTracks():
            net, ends = item.GetNetname(), np.array([millimetres(item.GetStart()), millimetres(item.GetEnd())])
            if item.GetClass() == "PCB_VIA":
                self.vias.append((net, ends[0]))
            elif item.GetWidth() > 0.25e6 and np.isclose(*ends).any():
                half = item.GetWidth() / 2e6
                self.boxes.append(Box(net, item.GetLayerName(), ends.min(axis=0) - half, ends.max(axis=0) + half))
            elif not net.startswith("DAC"):
                self.wires.append((item.GetLayerName(), ends))
        self.boxes = [box for box in self.boxes if not box.net.startswith("DAC")]
        for name, (first, second, *_) in self.pads.items():
            if name.startswith("C"):
                self.boxes.append(
                    Box(second.net, "F.Cu", np.minimum(first.low, second.low), np.maximum(first.high, second.high))
                )


def graded(lines: list[float]) -> np.ndarray:
    """It splits every cell that is too large, or much larger than its neighbour."""
    lines = np.sort(lines)
    while True:
        sizes = np.diff(lines)
        before, after = np.r_[np.inf, sizes[:-1]], np.r_[sizes[1:], np.inf]
        if not len(large := np.flatnonzero(sizes > np.minimum(LARGEST_CELL, 3.1 * np.minimum(before, after)))):
            return lines
        cell = large[0]
        step = min(2.2 * min(before[cell], after[cell]), sizes[cell] / 2)
        lines = np.insert(
            lines, cell + 1, lines[cell] + step if before[cell] <= after[cell] else lines[cell + 1] - step
        )


def mesh_lines(copper: Copper, axis: int, size: float) -> np.ndarray:
    """An edge of RF copper lies a third of the way through its cell, where the solver's fields are most accurate."""
    lines = [copper.low[axis] - 8, copper.low[axis], copper.high[axis], copper.high[axis] + 8]
    boxes = [box for box in copper.boxes if box.net.startswith(("PORT", "CATHODE"))]
    boxes += [own for name, pads in copper.pads.items() if name[0] == "L" or len(name) == 3 for own in pads]
    wanted = []
    for box in sorted(boxes, key=lambda box: box.high[axis] - box.low[axis]):
        low, high = box.low[axis] + size / 3, box.high[axis] - size / 3
        wanted += [low, high, low - size, high + size]
    for net, at in copper.vias:
        if net.startswith("PORT"):
            wanted += [at[axis] + side * radius for radius in (BARREL, VIA_PAD, ANTIPAD) for side in (-1, 1)]
    for line in wanted:
        if np.abs(np.subtract(lines, line)).min() > 0.6 * size:
            lines.append(line)
    return graded(lines)


class Model:
    """The structure that openEMS is given."""

    def __init__(self, copper: Copper, mesh: str) -> None:
        size, layers = MESHES[mesh]
        self.copper, self.structure = copper, ContinuousStructure()
        heights = [*np.linspace(0, PREPREG, layers + 1), *(PREPREG / layers * np.array([-1.3, -4, -12, -36, -80]))]
        heights += [PREPREG + CORE / 4]
        self.lines = [mesh_lines(copper, axis, size) for axis in (0, 1)]
        self.lines.append(np.sort([*heights, *(Z["F.Cu"] - np.array(heights))]))
        grid = self.structure.GetGrid()
        grid.SetDeltaUnit(1e-3)
        for name, lines in zip("xyz", self.lines, strict=True):
            grid.SetLines(name, lines)
        self._add_planes()
        self._add_copper()

    def nearest(self, point, height: float) -> list[float]:
        return [lines[np.abs(lines - at).argmin()] for lines, at in zip(self.lines, (*point, height), strict=True)]

    def _indices(self, at: np.ndarray, radius: float) -> np.ndarray:
        """The mesh lines that are nearest to a square's sides, (2 corners, 2 axes)."""
        return np.array(
            [[np.abs(self.lines[axis] - at[axis] - side * radius).argmin() for axis in (0, 1)] for side in (-1, 1)]
        )

    def _corners(self, indices: np.ndarray) -> np.ndarray:
        return np.array([[self.lines[axis][corner[axis]] for axis in (0, 1)] for corner in indices])

    def _square(self, at: np.ndarray, radius: float) -> np.ndarray:
        return self._corners(self._indices(at, radius))

    def _antipad(self, at: np.ndarray) -> np.ndarray:
        """It is at least one cell wider than the pad on each side, since a narrower gap would be a short circuit."""
        pad, hole = self._indices(at, VIA_PAD), self._indices(at, ANTIPAD)
        indices = np.array([np.minimum(pad[0] - 1, hole[0]), np.maximum(pad[1] + 1, hole[1])])
        return self._corners(indices) + np.array([[1e-3], [-1e-3]])

    def _level(self, layer: str) -> float:
        return self.nearest((0, 0), Z[layer])[2]

    def _add(self, material, low, high, layers: tuple[str, str], priority: int) -> None:
        material.AddBox([*low, self._level(layers[0])], [*high, self._level(layers[1])], priority=priority)

    def _dielectric(self, name: str, permittivity: float):
        conductivity = 2 * np.pi * CARRIER_HZ * 8.854e-12 * permittivity * LOSS_TANGENT
        return self.structure.AddMaterial(name, epsilon=permittivity, kappa=conductivity)

    def _add_planes(self) -> None:
        """The planes are perfect conductors. Their holes are dielectric of a higher priority."""
        copper, planes = self.copper, self.structure.AddMetal("planes")
        self._add(self._dielectric("prepreg", 4.4), copper.low, copper.high, ("B.Cu", "F.Cu"), 1)
        self._add(core := self._dielectric("core", 4.6), copper.low, copper.high, ("In2.Cu", "In1.Cu"), 2)
        for layer in ("In1.Cu", "In2.Cu"):
            self._add(planes, copper.low, copper.high, (layer, layer), 3)
        for cutout in copper.cutouts:
            self._add(core, cutout.low - [0, 1], cutout.high, ("In1.Cu", "In1.Cu"), 4)
        for net, at in copper.vias:
            if net != "GND":
                self._add(core, *self._antipad(at), ("In2.Cu", "In1.Cu"), 4)

    def _add_copper(self) -> None:
        # The conductivity is lowered to allow for the copper's roughness, and for the loss in the planes.
        sheet = self.structure.AddConductingSheet("traces", conductivity=2e7, thickness=35e-6)
        metal = self.structure.AddMetal("vias")
        for box in self.copper.boxes:
            self._add(sheet, box.low, box.high, (box.layer, box.layer), 5)
        for net, at in self.copper.vias:
            corners = self._square(at, BARREL)
            touched = any(((box.low < at) & (at < box.high)).all() and box.net == net for box in self.copper.boxes)
            if net == "GND" and not touched:
                self._add(metal, *corners, ("In2.Cu", "In1.Cu"), 6)
                continue
            self._add(metal, *corners, ("B.Cu", "F.Cu"), 6)
            for layer in Z:
                self._add(metal, *self._square(at, VIA_PAD), (layer, layer), 6)
        for layer, ends in self.copper.wires:
            metal.AddCurve(np.transpose([self.nearest(end, Z[layer]) for end in ends]), priority=6)
        for name, (grounded, *_) in self.copper.pads.items():
            if name.startswith("C") and grounded.net == "GND" and len(name) == 4:
                middle = self.nearest((grounded.low + grounded.high) / 2, 0)[:2]
                self._add(metal, middle, middle, ("In1.Cu", "F.Cu"), 6)

    def _inside(self, box: Box, axis: int) -> np.ndarray:
        return self.lines[axis][(box.low[axis] <= self.lines[axis]) & (self.lines[axis] <= box.high[axis])]

    def port(self, name: str) -> tuple[list[float], list[float], str]:
        """Its two corners and its direction. A connector's port stands on the lower plane, at the pad's outer end."""
        pads, top = self.copper.pads[name], self._level("F.Cu")
        if name.startswith("J"):
            x, y = self._inside(pads[0], 0), self._inside(pads[0], 1)[0]
            return [x[0], y, self._level("In2.Cu")], [x[-1], y, top], "z"
        left, right = sorted(pads, key=lambda pad: pad.low[0])
        y = self._inside(left, 1)
        return [self._inside(left, 0)[-1], y[0], top], [self._inside(right, 0)[0], y[-1], top], "x"


def solve(folder: Path, mesh: str, driven: str) -> None:
    """It saves every port's voltage and current, for a pulse at the `driven` one."""
    try:
        (work := folder / f"{mesh}-{driven}").mkdir(parents=True)
    except FileExistsError:
        return
    model = Model(Copper(BOARD), mesh)
    # No step is longer than light takes through the smallest cell, which gives the same duration on every mesh.
    step_s = 1e-3 / 3e8 / np.sqrt(sum(np.diff(lines).min() ** -2 for lines in model.lines))
    solver = openEMS(NrTS=int(DURATION_S / step_s), EndCriteria=0, MaxTime=DURATION_S)
    solver.SetCSX(model.structure)
    solver.SetGaussExcite(0, 5e9)
    solver.SetBoundaryCond(["MUR"] * 6)
    ports = [
        solver.AddLumpedPort(n, 50, *model.port(name), int(name == driven), priority=7) for n, name in enumerate(PORTS)
    ]
    solver.Run(str(work), numThreads=1)
    for port in ports:
        port.CalcPort(str(work), np.r_[0, FREQUENCIES_HZ])
    np.save(work.with_suffix(".npy"), [(port.uf_tot, port.if_tot) for port in ports])


def waves(folder: Path, mesh: str, driven: str) -> tuple[np.ndarray, np.ndarray]:
    """The incident and the outgoing waves, (frequencies, ports). The first frequency is 0 Hz."""
    volts, amperes = np.load(folder / f"{mesh}-{driven}.npy").transpose(1, 2, 0)
    return volts + 50 * amperes, volts - 50 * amperes


def scattering_of_nets(copper: Copper) -> np.ndarray:
    """S at 0 Hz, from the board's nets alone. A mesh that opens or shorts a trace does not give it."""
    # A blocking capacitor is a short circuit here, so a cathode is on the net of its capacitor's other pad.
    joined = {copper.pads[f"C{cell}"][1].net: copper.pads[f"C{cell}"][0].net for cell in CELLS}
    incidence = np.zeros((6, len(PORTS)))
    for column, name in enumerate(PORTS):
        pads = sorted(copper.pads[name], key=lambda pad: pad.low[0])
        for pad, sign in zip(pads, [1] * len(pads) if name[0] == "J" else (-1, 1), strict=True):
            if (net := joined.get(pad.net, pad.net)) != "GND":
                incidence[int(net.removeprefix("PORT")) - 1, column] = sign
    return 2 * incidence.T @ np.linalg.solve(incidence @ incidence.T, incidence) - np.eye(len(PORTS))


def closed(s: np.ndarray, kept: int, reflections: np.ndarray) -> np.ndarray:
    """S of the first ports, when the others end in loads of these reflections, (frequencies, others)."""
    inner = np.eye(s.shape[1] - kept) - s[:, kept:, kept:] * reflections[:, None]
    return s[:, :kept, :kept] + (s[:, :kept, kept:] * reflections[:, None]) @ np.linalg.solve(inner, s[:, kept:, :kept])


def write_touchstone(path: Path, title: str, names: list[str], frequencies_hz: np.ndarray, s: np.ndarray) -> None:
    lines = [f"! {title}", *(f"! Port[{n}] = {name}" for n, name in enumerate(names, 1)), "# MHZ S RI R 50"]
    for frequency, matrix in zip(frequencies_hz, s, strict=True):
        pairs = [[f"{own.real:.5f} {own.imag:.5f}" for own in row] for row in matrix]
        rows = [" ".join(row[start : start + 4]) for row in pairs for start in range(0, len(row), 4)]
        lines += [f"{frequency / 1e6:g} {rows[0]}", *rows[1:]]
    path.write_text("\n".join(lines) + "\n")


def report(at_zero: np.ndarray, s: np.ndarray) -> None:
    """What shows a poor solution, and the inductance that the cell's model must add to its diode."""
    print(f"At 0 Hz, S is within {np.abs(at_zero - scattering_of_nets(Copper(BOARD))).max():.4f} of that of the nets.")
    print(f"At the carrier, Sik and Ski differ by up to {np.abs(s - s.T).max():.4f}.")
    print(f"The largest singular value there is {np.linalg.norm(s, 2):.4f}.")
    # The diode's port and its inductor's port are in one loop, so the impedance between them is that of the copper.
    identity, loop = np.eye(len(PORTS)), np.zeros(len(PORTS))
    loop[[PORTS.index("L24"), PORTS.index("D24")]] = 1, -1
    reactance = 50 * (loop @ np.linalg.solve(identity - s, identity + s) @ loop).imag
    print(f"The copper in series with a diode has {1e9 * reactance / (2 * np.pi * CARRIER_HZ):.2f} nH.")


def write(folder: Path) -> None:
    incident, outgoing = np.transpose([waves(folder, "usual", name) for name in PORTS], (1, 2, 3, 0))
    at_zero, s = np.split(outgoing @ np.linalg.inv(incident), [1])
    report(at_zero[0], s[CARRIER])
    copper = closed((s + s.transpose(0, 2, 1)) / 2, len(PORTS) - 1, np.ones((len(s), 1)))
    names = [*(f"sma{n}" for n in range(1, 7)), *(f"cell_{cell[0]}_{cell[1]}" for cell in CELLS)]
    near = np.abs(FREQUENCIES_HZ - CARRIER_HZ) < 101e6
    title = "The desk board's copper, by openEMS: connectors, cells, and the places of L1 to L6"
    write_touchstone(EXAMPLE / "copper.s33p", title, [*names, *PORTS[27:33]], FREQUENCIES_HZ[near], copper[near])
    (henry, q, resonance_hz), omega = TRACE_INDUCTOR.values(), 2 * np.pi * FREQUENCIES_HZ
    coil = 50 / henry * (1 / (2 * np.pi * CARRIER_HZ / q + 1j * omega) + 1j * omega / (2 * np.pi * resonance_hz) ** 2)
    bare = closed(copper, len(names), np.repeat(((1 - coil) / (1 + coil))[:, None], 6, axis=1))
    title = "The desk board without its cells: its copper by openEMS, and L1 to L6"
    write_touchstone(ROOT / "milac_hw/files/builtin/desk-board.s27p", title, names, FREQUENCIES_HZ, bare)


def check(folder: Path) -> None:
    for name in CHECKED:
        usual, fine = (
            outgoing[1 + CARRIER] / incident[1 + CARRIER, PORTS.index(name)]
            for incident, outgoing in (waves(folder, mesh, name) for mesh in MESHES)
        )
        moved_db = 20 * np.log10(np.linalg.norm(fine - usual) / np.linalg.norm(fine))
        print(f"{name}: its column of S moves by {moved_db:.1f} dB, and by at most {np.abs(fine - usual).max():.3f}.")


def solve_each(folder: Path, mesh: str, names) -> None:
    """Each port gets a process of its own, because openEMS does not free its memory."""
    for name in names:
        if subprocess.run([sys.executable, __file__, str(folder), "one", mesh, name], check=False).returncode:
            shutil.rmtree(folder / f"{mesh}-{name}")
            sys.exit(f"openEMS failed on port {name}")


if __name__ == "__main__":
    where, job = Path(sys.argv[1]).resolve(), sys.argv[2]
    if job == "one":
        solve(where, *sys.argv[3:])
    elif job == "solve":
        solve_each(where, "usual", PORTS)
    elif job == "check":
        solve_each(where, "fine", CHECKED)
        check(where)
    else:
        write(where)
