"""What a calibration knows, and its file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, weighted_sum
from milac_hw._display import View, shown
from milac_hw._errors import InputError
from milac_hw.boards._kind import BoardKind, random_states
from milac_hw.boards._stored import unpack_model
from milac_hw.circuits._ways import Ways
from milac_hw.files._archive import held_archive, prefixed, read_archive, with_prefix, write_archive
from milac_hw.files._disk import PathLike
from milac_hw.files._held import Held, packed
from milac_hw.files._output import refuse_existing
from milac_hw.files._reading import reading
from milac_hw.radio._interpolation import spline_weights
from milac_hw.radio._signals import ChainResponse

FORMAT_VERSION = 5


@attrs.frozen
class Fault:
    """A fault that a calibration has identified.

    Attributes:
        kind: "stuck", "dead" or "stuck or dead" for one cell, or "miswired" for several.
        cells: The cells, each as its two ports, counted from 1.
    """

    kind: str
    cells: tuple[tuple[int, int], ...]

    def __str__(self) -> str:
        return f"{self.kind}: " + ", ".join(map(str, self.cells))


@shown
@attrs.frozen(eq=False)
class BoardCalibration:
    """One board's fitted model, and how well it predicts states that the fit never saw.

    Attributes:
        identity: The board's serial, or what its controller calls itself.
        model: The fitted model.
        states: How many states were measured.
        accuracy_db: 20·log10(‖S‖ / ‖S − Ŝ‖) over the unseen states, in dB.
        residuals: The rms error of each S-parameter on those states, (N, N).
        faults: The faults that were identified.
        noise: The analyzer's share of that rms error.
        bias: The keys that said which volts and channels the codes stood for.
        ways: The error terms of the switch that it was measured through, where that had any.
        band_hz: The frequencies at which it was measured, if there were several. They are evenly spaced.
        band_accuracy_db: `accuracy_db` at each of those. The model was fitted at every second one alone.
        band_ways: `ways` at each frequency that was fitted.
        pilot_accuracy_db: How well it predicts pilots through the antennas, where those took the switch's own
            reflections out of the model.
        parts: The values of the design's parts that it was made for.
    """

    identity: str
    model: BoardKind
    states: int
    accuracy_db: float
    residuals: Array
    faults: tuple[Fault, ...] = ()
    noise: float = 0.0
    bias: Mapping[str, Any] | None = None
    ways: Ways | None = None
    band_hz: tuple[float, ...] = ()
    band_accuracy_db: tuple[float, ...] = ()
    band_ways: tuple[Ways, ...] = ()
    pilot_accuracy_db: float | None = None
    parts: Mapping[str, Any] | None = None

    def ways_at(self, frequency_hz: float) -> Ways | None:
        """The switch's error terms at `frequency_hz`, or at the nearest frequency that was measured."""
        if not self.band_ways:
            return self.ways
        weights = spline_weights(np.array(self.band_hz[::2]), frequency_hz)
        terms = ("directivity", "match", "tracking", "termination")
        blended = {name: weighted_sum(weights, [getattr(own, name) for own in self.band_ways]) for name in terms}
        return attrs.evolve(self.band_ways[0], **blended)

    def error(self, model: BoardKind, configuration: Array, drive: Array) -> float:
        """The squared error to expect at one output of `model`, which is this calibration's or a correction of it.

        Tuned states resonate more than the random ones that it was judged on, and so show more of its error.

        Args:
            model: The board's model.
            configuration: The code of each bias line, (lines,).
            drive: The waves into the board's inputs, (inputs, streams).

        Returns:
            The squared error, summed over the streams, in the unit of |drive|².
        """
        measured = float(np.mean(self.residuals[~np.eye(len(self.residuals), dtype=bool)] ** 2))
        states = random_states(model, 4, np.random.default_rng(0))
        usual = np.mean([model.sensitivity(state, drive) for state in states])
        return float(
            max(measured - self.noise**2, 0.1 * measured)
            * energy(drive)
            * model.sensitivity(configuration, drive)
            / usual
        )

    def _view(self) -> View:
        return View(_board_lines("Board", self))


@shown
@attrs.frozen(eq=False)
class Calibration:
    """The fitted models of one bench. It serves as `board.calibration` and as `twin.calibration`.

    Attributes:
        frequency_hz: The carrier at which it was measured, in Hz.
        date: When it was made, in ISO 8601.
        boards: Each board's result, by its name: "main", and for a cascade "stage_a" and "stage_b".
        uplink_chains: The complex gain and the delay in s of each of the L receiving chains, if they were measured.
        downlink_chains: The same for the transmitting chains.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> twin = Twin(design, channel, errors=HiddenErrors(cell_spread=0.03))
        >>> calibration = calibrate(design, twin)
        >>> calibration.boards["main"].accuracy_db > 40
        True
        >>> calibrated = design.replace(calibration=calibration)
    """

    frequency_hz: float
    date: str
    boards: Mapping[str, BoardCalibration]
    uplink_chains: ChainResponse | None = None
    downlink_chains: ChainResponse | None = None

    @property
    def bandwidth_hz(self) -> float:
        """The width of the band about the carrier that was measured. It is 0 if only the carrier was."""
        return min((own.band_hz[-1] - own.band_hz[0] if own.band_hz else 0.0) for own in self.boards.values())

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the file atomically: it is either whole or as it was.

        Args:
            path: The file to write.
            overwrite: Whether a file that exists may be replaced.
        """
        refuse_existing(Path(path), overwrite)
        write_archive(Path(path), "calibration", FORMAT_VERSION, *pack_calibration(self))

    def _view(self) -> View:
        return View(calibration_lines(self))


def pack_calibration(calibration: Calibration) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays: dict[str, Array] = {}
    boards = {}
    for name, board in calibration.boards.items():
        description, own = board.model.pack()
        arrays |= prefixed(name, own | {"residuals": board.residuals})
        if board.ways is not None:
            arrays |= prefixed(f"{name}/ways", attrs.asdict(board.ways))
        for number, ways in enumerate(board.band_ways):
            arrays |= prefixed(f"{name}/band ways/{number}", attrs.asdict(ways))
        boards[name] = {
            "band_hz": board.band_hz,
            "band_accuracy_db": board.band_accuracy_db,
            "identity": board.identity,
            "model": description,
            "states": board.states,
            "accuracy_db": board.accuracy_db,
            "noise": board.noise,
            "bias": board.bias,
            "pilot_accuracy_db": board.pilot_accuracy_db,
            "parts": board.parts,
            "faults": [attrs.asdict(fault) for fault in board.faults],
        }
    for direction, chains in (("uplink", calibration.uplink_chains), ("downlink", calibration.downlink_chains)):
        if chains is not None:
            arrays |= {f"{direction}/gains": chains.gains, f"{direction}/delays_s": chains.delays_s}
    header = {"frequency_hz": calibration.frequency_hz, "date": calibration.date, "boards": boards}
    return header | {"arrays": sorted(arrays)}, arrays


@packed.register
def _held(calibration: Calibration) -> Held:
    return held_archive("calibration", FORMAT_VERSION, *pack_calibration(calibration))


def unpack_calibration(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Calibration:
    if lost := set(header.get("arrays", ())) - arrays.keys():
        raise KeyError(min(lost))
    boards = {
        name: BoardCalibration(
            board["identity"],
            unpack_model(board["model"], with_prefix(arrays, name)),
            board["states"],
            board["accuracy_db"],
            arrays[f"{name}/residuals"],
            tuple(Fault(fault["kind"], tuple(map(tuple, fault["cells"]))) for fault in board["faults"]),
            board.get("noise", 0.0),
            board.get("bias"),
            Ways(**terms) if (terms := with_prefix(arrays, f"{name}/ways")) else None,
            tuple(map(float, board.get("band_hz", ()))),
            tuple(map(float, board.get("band_accuracy_db", ()))),
            tuple(
                Ways(**terms)
                for number in range(len(board.get("band_hz", ())))
                if (terms := with_prefix(arrays, f"{name}/band ways/{number}"))
            ),
            board.get("pilot_accuracy_db"),
            board.get("parts"),
        )
        for name, board in header["boards"].items()
    }
    uplink, downlink = (
        ChainResponse(**stored) if (stored := with_prefix(arrays, direction)) else None
        for direction in ("uplink", "downlink")
    )
    return Calibration(header["frequency_hz"], header["date"], boards, uplink, downlink)


def load_calibration(path: PathLike) -> Calibration:
    """Read a calibration that `milac calibrate` or `Calibration.save` wrote.

    Args:
        path: The file, or the value of a setup's `board.calibration` or `twin.calibration`.

    Returns:
        The calibration.
    """
    header, arrays = read_archive(path, "calibration", FORMAT_VERSION)
    with reading(path, "calibration"):
        if not all(np.isfinite(array).all() for array in arrays.values()):
            raise InputError("it holds NaN or infinity")
        return unpack_calibration(header, arrays)


def matching_model(calibration: Calibration, name: str, drawn: BoardKind) -> BoardKind:
    """The calibrated model of a board, unless it is of another frequency or design."""
    if abs(calibration.frequency_hz - drawn.frequency_hz) > 1e-12 * drawn.frequency_hz:
        raise InputError(
            f"the calibration is for {calibration.frequency_hz:.12g} Hz, not {drawn.frequency_hz:.12g} Hz; "
            "calibrate at this frequency"
        )
    if name not in calibration.boards:
        raise InputError(f"the calibration has no board {name}; calibrate this setup")
    model = calibration.boards[name].model

    def design(board: BoardKind) -> str:
        topology, codes = board.topology, (board.encoding.max_code or board.cell_curves().max_code) + 1
        return f"{topology.inputs} inputs, {topology.outputs} outputs, {len(topology.pairs)} cells and {codes} codes"

    if design(model) != design(drawn) or not np.array_equal(model.topology.pairs, drawn.topology.pairs):
        raise InputError(
            f"the calibration is of another design: it has {design(model)}, but {name} has {design(drawn)}; use "
            "the setup that it was made with, or calibrate again"
        )
    return model.with_drawing(drawn)


def band_text(board: BoardCalibration) -> str:
    if not board.band_hz:
        return "the carrier alone"
    (low, *_, high), at_edges = board.band_hz, min(board.band_accuracy_db[0], board.band_accuracy_db[-1])
    return (
        f"{low / 1e6:g} to {high / 1e6:g} MHz, with an accuracy of {at_edges:.1f} dB at its edges and "
        f"{min(board.band_accuracy_db):.1f} dB at worst"
    )


def _board_lines(label: str, board: BoardCalibration) -> list[tuple[str, str]]:
    lines = [
        (label, f"{board.identity}, a {board.model.pack()[0]['kind']} model from {board.states} states"),
        ("Accuracy", f"{board.accuracy_db:.1f} dB on states that the fit never saw"),
    ]
    lines += [("Band", band_text(board))] * bool(board.band_hz)
    if board.ways is not None:
        error = 10 ** (-board.ways.spread_db / 20)
        lines.append(
            (
                "Switch",
                "its reflections and unequal paths are corrected; uncorrected, they would cause an error of "
                f"{error:.0%}",
            )
        )
    if board.pilot_accuracy_db is not None:
        lines.append(
            ("Antennas", f"pilots through their own paths agree with the model to {board.pilot_accuracy_db:.0f} dB")
        )
    return lines + [("Fault", str(fault)) for fault in board.faults]


def calibration_lines(calibration: Calibration) -> list[tuple[str, str]]:
    lines = [("Calibration", f"{calibration.date}, at {calibration.frequency_hz / 1e6:g} MHz")]
    for name, board in calibration.boards.items():
        lines += _board_lines(f"Board {name}", board)
    return [*lines, ("RF chains", "measured in both directions" if calibration.uplink_chains else "not measured")]
