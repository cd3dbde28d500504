"""The model of a board that is drawn as a netlist, and its twin."""

import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Self, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, transpose
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Codes, Encoding
from milac_hw.boards._kind import BoardKind, Packed
from milac_hw.boards._netlist_search import NetlistSearch
from milac_hw.boards._specimen import COPPER, DRIFT, SHAPE, SPREAD, STRAY, BiasFaults, Flaws, Specimen
from milac_hw.circuits._blocks import Solved
from milac_hw.circuits._cells import Branch, CellLaw, equivalent_branches
from milac_hw.circuits._copper import Copper, Lines
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._distortion import third_order
from milac_hw.circuits._netlist import Drawn
from milac_hw.circuits._network import Y0, Load
from milac_hw.circuits._sparse import SparseCircuit
from milac_hw.circuits._switches import Throw, switch_distortion
from milac_hw.circuits._topology import Topology
from milac_hw.files._archive import prefixed, with_prefix
from milac_hw.files._netlist import behind_port_lines, copper_parts, passive_parts
from milac_hw.files._objects import as_touchstone
from milac_hw.files._touchstone import Touchstone
from milac_hw.tuning._aims import Aim, Match
from milac_hw.tuning._synthesis import Synthesis, Tuning

_FREQUENCIES_KEPT = 40


@attrs.frozen(eq=False)
class Group:
    """The `cells` that share a law, and the code that each obeys. A file keeps their `curves`, but not their `law`."""

    cells: Array
    controls: Array
    curves: CellCurves
    is_switch: bool
    law: CellLaw | None = None

    def own_codes(self, codes: Array, max_code: int) -> Array:
        """A part with fewer states than the board has codes shares them out evenly."""
        return np.asarray(codes[..., self.controls] * (self.curves.max_code + 1) // (max_code + 1))


@attrs.frozen(eq=False)
class Connectors:
    """What lies before each port: a line of some `gains` and `delays_s`, and a reflection that no state changes."""

    gains: Array
    delays_s: Array
    reflections: Array

    @classmethod
    def plain(cls, ports: int) -> Self:
        return cls(np.ones(ports, complex), np.zeros(ports), np.zeros(ports, complex))

    def lines(self, offset_hz: float) -> Array:
        return np.asarray(self.gains * np.exp(-2j * np.pi * offset_hz * self.delays_s))


@attrs.frozen(eq=False, slots=False)
class NetlistModel(BoardKind):
    """A calibration changes the `copper`, the cells' curves and the `connectors`, and it holds in `band_hz` alone.

    `held` has the code at which a control is stuck, or −1. `drawing` is a digest of the netlist as it was drawn.
    """

    copper: Copper
    groups: Sequence[Group]
    connectors: Connectors
    held: Array
    drawing: str
    band_hz: tuple[float, float] | None = None

    @classmethod
    def of(cls, drawn: Drawn, inputs: int, label: str) -> Self:
        copper, frequency_hz, groups = drawn.copper, drawn.copper.carrier_hz, []
        copper = attrs.evolve(copper, networks=[(nodes, as_touchstone(own)) for nodes, own in copper.networks])
        for kind, law in enumerate(drawn.laws):
            cells = np.flatnonzero(drawn.kinds == kind)
            curves = CellCurves.of(law, frequency_hz, len(cells))
            groups.append(Group(cells, drawn.controls[cells], curves, isinstance(law, Throw), law))
        topology = Topology.numbered(inputs, copper.connectors - inputs, count := int(drawn.controls.max()) + 1)
        joins = copper.lines.nodes, copper.part_nodes, copper.cell_nodes, drawn.kinds, drawn.controls
        digest = hashlib.sha256(b"".join(own.astype("<i8").tobytes() for own in joins)).hexdigest()
        plain = Connectors.plain(topology.ports)
        return cls(topology, label, frequency_hz, copper, groups, plain, np.full(count, -1), digest)

    @functools.cached_property
    def max_code(self) -> int:
        return max(group.curves.max_code for group in self.groups)

    @property
    def encoding(self) -> Encoding:
        return Codes(self.topology, max_code=self.max_code)

    @functools.cached_property
    def reciprocal(self) -> bool:  # type: ignore[override]
        return all(np.allclose(own.s, transpose(own.s), rtol=0, atol=1e-9) for _, own in self.copper.networks)

    def for_uplink(self) -> BoardKind:
        if self.reciprocal:
            return self
        turned = [(nodes, Touchstone(own.frequency_hz, transpose(own.s))) for nodes, own in self.copper.networks]
        return attrs.evolve(self, copper=attrs.evolve(self.copper, networks=turned))

    @functools.cached_property
    def curves_at(self) -> Callable[[float], list[CellCurves]]:
        def at(frequency_hz: float) -> list[CellCurves]:
            return [
                own.curves.retuned(own.law.admittance(np.arange(own.curves.max_code + 1), frequency_hz))
                if own.law is not None and frequency_hz != self.frequency_hz
                else own.curves
                for own in self.groups
            ]

        return functools.lru_cache(_FREQUENCIES_KEPT)(at)

    def admittances(self, codes: Array, frequency_hz: float) -> Array:
        """Every cell's, (…, cells), for configurations (…, controls)."""
        codes = np.where(self.held < 0, codes, self.held)
        values = np.empty((*codes.shape[:-1], len(self.copper.cell_nodes)), complex)
        for group, curves in zip(self.groups, self.curves_at(frequency_hz), strict=True):
            values[..., group.cells] = curves.at_codes(group.own_codes(codes, self.max_code))
        return values

    def circuit(self, frequency_hz: float, load: Load | None = None) -> SparseCircuit:
        """Without the connectors' own reflections, which a search can do without."""
        lines = self.connectors.lines(frequency_hz - self.frequency_hz)
        return SparseCircuit(self.copper, frequency_hz, lines, self.topology.inputs, load)

    @functools.cached_property
    def whole(self) -> Callable[[float], SparseCircuit]:
        return functools.lru_cache(_FREQUENCIES_KEPT)(self.circuit)

    def is_known_at(self, frequency_hz: float) -> bool:
        if frequency_hz == self.frequency_hz:
            return True
        ends = [(own.frequency_hz[0], own.frequency_hz[-1]) for _, own in self.copper.networks]
        covered = all(low - 0.5 <= frequency_hz <= high + 0.5 for low, high in [*ends, self.band_hz or (0, np.inf)])
        return covered and all(own.law is not None and own.law.known_at(frequency_hz) for own in self.groups)

    def off_carrier(self, configuration: Array, frequency_hz: float) -> Array | None:
        if not self.is_known_at(frequency_hz):
            return None
        solution = self.whole(frequency_hz).solve(self.admittances(np.asarray(configuration), frequency_hz))
        return np.asarray(solution.s + np.diag(self.connectors.reflections))

    def scattering(self, configuration: Array) -> Array:
        if np.ndim(configuration) > 1:
            return np.array([self.scattering(own) for own in configuration])
        return cast(Array, self.off_carrier(configuration, self.frequency_hz))

    @functools.cached_property
    def _from_the_inputs(self) -> SparseCircuit:
        """It hears every port, and drives only the inputs."""
        circuit, inputs = self.circuit(self.frequency_hz), self.topology.inputs
        circuit.drives, circuit.direct = circuit.drives[:, :inputs], circuit.direct[:, :inputs]
        return circuit

    def matched(self, admittances: Array) -> tuple[Array, Array]:
        """S11 and S21 at the carrier. On a large board, they take far less time than all of S."""
        s, inputs = self._from_the_inputs.solve(admittances).s, self.topology.inputs
        return s[:inputs] + np.diag(self.connectors.reflections[:inputs]), s[inputs:]

    def loaded(self, configuration: Any, load: Load) -> Load:
        if load.reflection is not None:
            return super().loaded(configuration, load)
        reflection, through = self.matched(self.admittances(np.asarray(configuration), self.frequency_hz))
        return Load(reflection, load.forward(through))

    @property
    def solve_operations(self) -> int:
        return self._from_the_inputs.operations

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        return NetlistSearch(self, tuning, usual)

    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        size = float(np.linalg.norm(target)) / target.shape[1] ** 0.5
        found = NetlistSearch(self, tuning, None)(Match(target / size, tuning.loss_weight, tuning.mixing))
        result = self.assess(found.configuration, target, tuning)
        return attrs.evolve(result, operations=result.operations + found.operations)

    def remedies(self, result: Synthesis) -> list[str]:
        return ["more cells or switches, or ones of a wider range"]

    def with_lines(self, degrees: Array) -> Self:
        lines = np.exp(-1j * np.radians(degrees)), degrees / 360 / self.frequency_hz
        return attrs.evolve(self, connectors=Connectors(*lines, self.connectors.reflections))

    def volts(self, codes: Any, bias_v: tuple[float, float]) -> Array | None:
        is_biased = all(own.law is not None and own.law.biased for own in self.groups)
        is_alike = len({(own.curves.max_code, getattr(own.law, "bias_v", None)) for own in self.groups}) == 1
        return np.interp(codes, (0, self.max_code), bias_v) if is_biased and is_alike else None

    def distortion(self, configuration: Array) -> Callable[[Array], Array] | None:
        codes, frequency_hz = np.where(self.held < 0, configuration, self.held), self.frequency_hz
        cells, sources = self.whole(frequency_hz).cells, list[Callable[[Array], Array]]()
        carrier, harmonic = self.whole(frequency_hz).solve(self.admittances(codes, frequency_hz)), None
        closed: list[tuple[int, float, float]] = []
        for group in self.groups:
            law, own = group.law, group.own_codes(codes, self.max_code)
            if isinstance(law, Throw) and law.iip3_dbm is not None:
                closed += [(cell, law.on_ohm, law.iip3_dbm) for cell in group.cells[own == law.place]]
                continue
            if law is None or (curvature := law.curvature(own)) is None:
                return None
            if harmonic is None and attrs.evolve(self, band_hz=None).is_known_at(2 * frequency_hz):
                harmonic = self.whole(2 * frequency_hz).solve(self.admittances(codes, 2 * frequency_hz))
            solutions = carrier.across(cells[:, group.cells]), harmonic and harmonic.across(cells[:, group.cells])
            sources.append(functools.partial(third_order, *solutions, law.branches(own)[0], curvature, frequency_hz))
        if closed:
            places, on_ohm, iip3_dbm = map(np.array, zip(*closed, strict=True))
            sources.append(functools.partial(switch_distortion, carrier.across(cells[:, places]), on_ohm, iip3_dbm))
        return lambda incident: np.sum([own(incident) for own in sources], axis=0)

    def with_drawing(self, drawn: BoardKind) -> Self:
        if not isinstance(drawn, NetlistModel) or drawn.drawing != self.drawing:
            raise InputError("the calibration is of another netlist; calibrate again")
        groups = [attrs.evolve(own, law=known.law) for own, known in zip(self.groups, drawn.groups, strict=True)]
        return attrs.evolve(self, groups=groups)

    def build(self, flaws: Flaws) -> Specimen:
        return _NetlistSpecimen(self, flaws)

    def elements(self, configuration: Array) -> Iterable[str]:
        """As drawn, it gives its own parts. A calibrated one gives an equivalent of what the connectors show."""
        if self.band_hz is not None or any(own.law is None for own in self.groups):
            return super().elements(configuration)
        degrees = 360 * self.frequency_hz * self.connectors.delays_s
        return behind_port_lines(self._own_parts(configuration), degrees, self.frequency_hz)

    def _own_parts(self, configuration: Array) -> Iterator[str]:
        yield from copper_parts(self.copper)
        for number, group in enumerate(self.groups):
            parts = cast(CellLaw, group.law).parts(group.own_codes(configuration, self.max_code), self.frequency_hz)
            yield from passive_parts(self.copper.cell_nodes[group.cells], parts, self.frequency_hz, f"c{number}_")

    def pack(self) -> Packed:
        (description, arrays), copper = super().pack(), self.copper
        arrays |= {"held": self.held, "part_nodes": copper.part_nodes, "cell_nodes": copper.cell_nodes}
        for name, own in (("lines", copper.lines), ("parts", copper.parts), ("connectors", self.connectors)):
            arrays |= prefixed(name, attrs.asdict(own))
        for number, (nodes, network) in enumerate(copper.networks):
            arrays |= prefixed(f"networks/{number}", {"nodes": nodes, "hz": network.frequency_hz, "s": network.s})
        for number, group in enumerate(self.groups):
            own_arrays = {"cells": group.cells, "controls": group.controls} | attrs.asdict(group.curves)
            arrays |= prefixed(f"groups/{number}", own_arrays)
        description |= {"kind": "netlist", "drawing": self.drawing, "band_hz": self.band_hz}
        return description | {
            "switches": [own.is_switch for own in self.groups],
            "networks": len(copper.networks),
        }, arrays

    @classmethod
    def unpack(
        cls, common: tuple[Topology, str, float], description: Mapping[str, Any], arrays: Mapping[str, Array]
    ) -> Self:
        networks = [with_prefix(arrays, f"networks/{number}") for number in range(description["networks"])]
        copper = Copper(
            common[2],
            common[0].ports,
            Lines(**with_prefix(arrays, "lines")),
            arrays["part_nodes"],
            Branch(**with_prefix(arrays, "parts")),
            arrays["cell_nodes"],
            np.zeros((0, 2), int),
            [(own["nodes"], Touchstone(own["hz"], own["s"])) for own in networks],
        )
        groups = []
        for number, is_switch in enumerate(description["switches"]):
            own = dict(with_prefix(arrays, f"groups/{number}"))
            groups.append(Group(own.pop("cells"), own.pop("controls"), CellCurves(**own), is_switch))
        connectors, band_hz = Connectors(**with_prefix(arrays, "connectors")), description["band_hz"]
        return cls(
            *common, copper, groups, connectors, arrays["held"], description["drawing"], band_hz and tuple(band_hz)
        )


def with_parts(copper: Copper, pairs: Array, admittances: Array) -> Copper:
    """With more parts, which have these admittances at the carrier."""
    for branch in equivalent_branches(admittances, copper.carrier_hz):
        used, (old, new) = np.isfinite(branch.resistance_ohm), (attrs.astuple(own) for own in (copper.parts, branch))
        joined = (np.r_[kept, np.broadcast_to(own, len(pairs))[used]] for kept, own in zip(old, new, strict=True))
        copper = attrs.evolve(
            copper, part_nodes=np.concatenate([copper.part_nodes, pairs[used]]), parts=Branch(*joined)
        )
    return copper


class _NetlistSpecimen(Specimen):
    """Every part, line, cell and throw scatters. A switch has no DAC, and settles at once."""

    def __init__(self, model: NetlistModel, flaws: Flaws) -> None:
        super().__init__(model, flaws)
        flaws.refuse(model.cell, "trace_coupling", "cell_table")
        copper = model.copper.as_made(flaws.rng(COPPER), flaws.etching_error, flaws.cell_spread, 0)
        if flaws.stray_coupling_db is not None:
            pairs = np.argwhere(np.triu(np.ones((model.topology.ports,) * 2)))
            size = Y0 / 2 * 10 ** (flaws.stray_coupling_db / 20)
            copper = with_parts(copper, pairs, 1j * size * flaws.rng(STRAY).standard_normal(len(pairs)))
        self._model, self._faults, cells = (
            attrs.evolve(model, copper=copper),
            BiasFaults(model.encoding, flaws),
            len(copper.cell_nodes),
        )
        self._digital = BiasFaults(
            model.encoding, attrs.evolve(flaws, dac_gain_error=0, dac_offset_error=0, unsettled=0)
        )
        self._spread, self._drift = (
            flaws.rng(SPREAD).standard_normal((2, cells)),
            flaws.rng(DRIFT).standard_normal(cells),
        )
        # A block asks for its setting in both directions, and for the last block's once more.
        self._matched = functools.lru_cache(2)(lambda values: self._model.matched(np.frombuffer(values, complex)))
        shapes = flaws.rng(SHAPE)
        self._laws = [own.law and own.law.scattered(shapes, flaws.cell_spread, len(own.cells)) for own in model.groups]

    def _admittances(self, codes: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        model, flaws, nearest = self._model, self._flaws, self._digital.nearest(codes, previous)
        values = model.admittances(nearest, frequency_hz)
        driven = self._faults.driven(codes, previous)
        for group, law in zip(model.groups, self._laws, strict=True):
            cells, dead = group.cells, np.isin(group.controls, self._faults.dead)
            tuned, beside = values[cells], np.zeros(len(cells), complex)
            if law is not None and model.band_hz is None:
                is_analog = law.biased and group.curves.max_code == model.max_code
                own = driven[group.controls] if is_analog else group.own_codes(nearest, model.max_code)
                tuned, *others = (part.admittance(frequency_hz) for part in law.parts(own, frequency_hz))
                beside = sum(others, beside)
            tuned = tuned * flaws.factor(self._spread[0, cells], self._drift[cells], block)
            values[cells] = np.where(dead, 0, tuned) + beside * flaws.factor(self._spread[1, cells], 0, block)
        return values

    def _bare(self, configuration: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        model = self._model
        solution = model.whole(frequency_hz).solve(self._admittances(configuration, previous, frequency_hz, block))
        return np.asarray(solution.s + np.diag(model.connectors.reflections))

    def solve(self, configuration: Any, previous: Any, block: int, reflection: Array | None, reverse: bool) -> Solved:
        if reflection is not None or self._reflections is not None or not self._model.reciprocal:
            return super().solve(configuration, previous, block, reflection, reverse)
        admittances = self._admittances(configuration, previous, self.frequency_hz, block)
        s11, s21 = self._matched(admittances.tobytes())
        inputs, outputs = np.split(self._line_gain * np.exp(-1j * self._line_phase), [self._inputs])
        return Solved(s11 * np.outer(inputs, inputs), s21 * np.outer(outputs, inputs))
