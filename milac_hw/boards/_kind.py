"""The contract of a kind of board. Callers ask a board to act, and never ask what it is."""

import abc
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import attrs
import numpy as np

from milac_hw._arrays import Array, svd_operations
from milac_hw._display import shown
from milac_hw._errors import InputError
from milac_hw.boards._encodings import Encoding
from milac_hw.boards._specimen import CodeLevelSpecimen, Flaws, Specimen
from milac_hw.circuits._curves import CellCurves
from milac_hw.circuits._network import Load, cells_from_y, terminate, y_from_s
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._values import Configuration
from milac_hw.files._netlist import controlled_sources, equivalent_parts
from milac_hw.files._touchstone import as_network
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._aims import Aim
from milac_hw.tuning._beamformers import tuned_beamformer, tuned_cascade
from milac_hw.tuning._goal import Beamformer, Cascade, Goal
from milac_hw.tuning._quick import QuickBeamformer, QuickSetter, may_be_quick
from milac_hw.tuning._response import response_operations
from milac_hw.tuning._synthesis import (
    DEFAULT_LOSS_WEIGHT,
    Synthesis,
    Tuning,
    achieved,
    advised,
    digital_matrix,
    unless_harmless,
)

if TYPE_CHECKING:
    import skrf

Packed: TypeAlias = tuple[dict[str, Any], dict[str, Array]]


@shown
@attrs.frozen(eq=False, slots=False)
class BoardKind(abc.ABC):
    """The model of one board, as designed or as calibrated.

    A new kind of board writes `encoding`, `scattering` and `tune`. Every other method has a default that follows
    from those three. The board has N ports: first its inputs, and then its M outputs.

    Attributes:
        topology: Its ports, and the pairs of ports that have a cell.
        cell: The name that `board.cell` has for its kind.
        frequency_hz: The carrier.
        exact: Whether it gives any matrix with no help from the RF chains.
        reciprocal: Whether its S is always symmetric.
        flat: Whether it is meant to be the same at every frequency.
        transfer_error: The relative squared error of its transmission, if it is only a rough model of its circuit.
    """

    topology: Topology
    cell: str
    frequency_hz: float

    exact: ClassVar[bool] = False
    reciprocal: ClassVar[bool] = True
    flat: ClassVar[bool] = False
    transfer_error: ClassVar[float] = 0.0

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        # attrs gives a class without a repr of its own one that prints all its arrays.
        if "__repr__" not in vars(cls):
            inherited = cls.__repr__
            cls.__repr__ = lambda self: inherited(self)  # type: ignore[method-assign]

    @property
    @abc.abstractmethod
    def encoding(self) -> Encoding:
        """The form of the configurations that it is sent, and which of them are safe."""

    @abc.abstractmethod
    def scattering(self, configuration: Any) -> Array:
        """The scattering matrix S at the connectors, (N, N), for a `configuration`."""

    @abc.abstractmethod
    def tune(self, target: Array, tuning: Tuning) -> Synthesis:
        """Find the configuration that comes nearest to a target.

        Args:
            target: The wanted transmission, (M, streams), with no more streams than inputs.
            tuning: How the target is to be met.

        Returns:
            What `assess` says of that configuration.
        """

    def admittance(self, configuration: Any) -> Array:
        """The admittance matrix Y = Y₀·(I − S)·(I + S)⁻¹ for a `configuration`, (N, N), in siemens."""
        return y_from_s(self.scattering(configuration))

    def loaded(self, configuration: Any, load: Load) -> Load:
        """What the RF chains see when the board is in a `configuration` and its outputs end in a `load`."""
        return Load(*terminate(self.scattering(configuration), self.topology.inputs, load))

    def scattering_at(self, configuration: Any, offset_hz: float) -> Array:
        """S of a `configuration` at `offset_hz` from the carrier, by the same model as `loaded_at` uses."""
        s = self.off_carrier(configuration, self.frequency_hz + offset_hz) if offset_hz else None
        return self.scattering(configuration) if s is None else s

    def loaded_at(self, configuration: Any, load: Load, offset_hz: float) -> Load:
        """`loaded` for a `configuration` and a `load`, at `offset_hz` from the carrier.

        Where the model does not know that frequency, the board is taken to be as it is at the carrier.
        """
        if not offset_hz or (s := self.off_carrier(configuration, self.frequency_hz + offset_hz)) is None:
            return self.loaded(configuration, load.at(offset_hz))
        return Load(*terminate(s, self.topology.inputs, load.at(offset_hz)))

    def to_network(self, configuration: Any, frequencies_hz: Sequence[float] | Array | None = None) -> "skrf.Network":
        """The board in a `configuration`, with its inputs first: at the carrier, or else at `frequencies_hz`."""
        self.encoding.check(configuration)
        frequencies = np.array(self.frequency_hz if frequencies_hz is None else frequencies_hz, float, ndmin=1)
        found = [
            self.scattering(configuration)
            if self.flat or own == self.frequency_hz
            else self.off_carrier(configuration, own)
            for own in frequencies.tolist()
        ]
        if unknown := [own for own, s in zip(frequencies, found, strict=True) if s is None]:
            raise InputError(f"this model of the board does not cover {unknown[0]:g} Hz")
        return as_network(frequencies, np.array(found))

    @property
    def solve_operations(self) -> int:
        """The real operations that finding the board's transmission at one frequency takes."""
        return 8 * self.topology.ports**2 * (self.topology.inputs if self.exact else self.topology.ports)

    def assess(self, configuration: Configuration, target: Array, tuning: Tuning) -> Synthesis:
        """How near a `configuration` comes to the `target`, with the best digital matrix that `tuning` allows."""
        _, realised = terminate(self.scattering(configuration), self.topology.inputs, tuning.load)
        result = achieved(configuration, realised, digital_matrix(realised, target, tuning.mixing), target, tuning.load)
        operations = response_operations(self, tuning.load) + svd_operations(*realised.shape)
        result = attrs.evolve(result, saturated=self.saturated(configuration), operations=operations)
        remedies = ['mixing = "full"'] * (tuning.mixing != "full") + self.remedies(result)
        return advised(result, remedies)

    def tuner(self, tuning: Tuning, usual: Aim | None = None) -> Callable[[Aim], Synthesis]:
        """Make the function that tunes the board in each block of the loop.

        By default it meets the objective's target. A kind that can follow its gradient does better.

        Args:
            tuning: How each objective is to be met.
            usual: An objective that is typical of those to come, from which a search may take its start.
        """
        return lambda aim: unless_harmless(self.tune(aim.best_target(), tuning))

    def with_lines(self, degrees: Array) -> "BoardKind":
        """The same board with a matched line at each port. `degrees`, (N,), are their lengths at the carrier."""
        raise InputError(f"a board of {self.cell} cells takes no board.port_lines")

    def saturated(self, configuration: Any) -> Array:
        """The indices of the cells that a `configuration` puts at an end of their range."""
        return np.zeros(0, int)

    def remedies(self, result: Synthesis) -> list[str]:
        """Phrases that say what would help, for a `result` that missed its target."""
        return ["a fully connected board"] * (self.topology.kind in ("stem", "custom"))

    def training_targets(self, basis: Array) -> Array:
        """The directions that the training frames listen in, for the subspace's `basis`. Both are (M, dimension)."""
        return basis

    def listening(self, result: Synthesis, array: Load) -> Configuration:
        """The configuration that receives through the transpose of what `result` sends into the antenna `array`.

        On a reciprocal board, it is the same configuration.
        """
        return result.configuration

    def for_uplink(self) -> "BoardKind":
        """The board with S transposed, as the uplink sees it. A kind that has its own `listening` stays as it is."""
        return self

    def beamformer(self, goal: Goal, subspace: Subspace, array: Load) -> Beamformer:
        """Make the beamformer that precodes with this board alone.

        Args:
            goal: What the board is tuned for.
            subspace: The coordinates in which the channel is estimated.
            array: The antennas, as a load on the outputs.
        """
        usual = functools.partial(tuned_beamformer, self, goal, subspace, array)
        if (setter := quick_setter(self, goal, array)) is None:
            return usual()
        return QuickBeamformer(goal, subspace, self.topology.inputs, setter(subspace), usual)

    def _quick_setter(self, goal: Goal) -> Callable[[Subspace], QuickSetter] | None:
        """What makes one for a subspace, if this kind has any."""
        return None

    def cascade(self, stage_b: "BoardKind", goal: Goal, subspace: Subspace, array: Load) -> Cascade:
        """Set up two boards in cascade, with this one as stage A, next to the RF chains.

        Args:
            stage_b: The board next to the antennas, which is set once for the statistics.
            goal, subspace, array: As for `beamformer`.
        """
        return tuned_cascade(self, stage_b, goal, subspace, array)

    def off_carrier(self, configuration: Any, frequency_hz: float) -> Array | None:
        """S of a `configuration` at another `frequency_hz`, (N, N), or None if the model does not know it."""
        return None

    def distortion(self, configuration: Any) -> Callable[[Array], Array] | None:
        """Make the function that gives a `configuration`'s third-order distortion, or return None if it is unknown.

        The function takes n sets of incident waves, (N, n), in peak volts, to the third-order waves that leave.
        """
        return None

    def sensitivity(self, configuration: Any, drive: Array) -> float:
        """How strongly the model's errors show at the outputs, up to a constant.

        Args:
            configuration: The board's setting.
            drive: What the RF chains send, (inputs, streams).
        """
        return 1.0

    def build(self, flaws: Flaws) -> Specimen:
        """Make the twin's copy of this board, with the hidden errors that `flaws` describes."""
        return CodeLevelSpecimen(self, flaws)

    def cell_curves(self) -> CellCurves:
        """Each cell's admittance against its code, which calibration starts from."""
        raise InputError(
            f"{self.cell} cells without bits take any value, so they have no tuning curve to calibrate; use a "
            "setup with real cells, such as bench"
        )

    def _random_codes(self, count: int, rng: np.random.Generator) -> Array:
        """(count, cells), as calibration is judged on."""
        return rng.integers((self.encoding.max_code or 0) + 1, size=(count, len(self.topology.pairs)))

    def with_drawing(self, drawn: "BoardKind") -> "BoardKind":
        """This calibrated model, completed by what only the `drawn` model knows, such as its distortion."""
        return self

    def in_detail(self) -> "BoardKind":
        """The model for work that is done once, such as compiling. A rough model may know a slower and better one."""
        return self

    def corrected(self, codes: Array, measured: Array) -> "BoardKind":
        """A model that gives the measured S at these codes, for trimming."""
        raise InputError(f"a board of {self.cell} cells cannot be trimmed")

    def volts(self, codes: Any, bias_v: tuple[float, float]) -> Array | None:
        """The bias of each of the `codes`, in volts, or None for cells that take no bias.

        `bias_v` holds the biases of the lowest and the highest code.
        """
        return None

    def cell_table(self, configuration: Any) -> dict[str, Array]:
        """The columns of cells.csv for a `configuration`, by their titles."""
        return cell_columns(self.topology.pairs) | {"code": configuration}

    def elements(self, configuration: Any) -> Iterable[str]:
        """The SPICE elements of a `configuration`. By default they are an equivalent of what the connectors show."""
        y = y_from_s(self.scattering(configuration))
        return (
            equivalent_parts(cells_from_y(y), self.frequency_hz)
            if self.reciprocal
            else controlled_sources(y, self.frequency_hz)
        )

    def pack(self) -> Packed:
        """Plain data and arrays for a file. Of another package's kind, only the ports and cells are kept."""
        topology = self.topology
        description = {"kind": "foreign", "cell": self.cell, "frequency_hz": self.frequency_hz}
        description |= {"topology": topology.kind, "inputs": topology.inputs, "outputs": topology.outputs}
        if self.encoding.max_code is None:
            return description, {}
        return description | {"max_code": self.encoding.max_code}, {"pairs": topology.pairs}


def random_states(model: BoardKind, count: int, rng: np.random.Generator) -> Array:
    return model._random_codes(count, rng)


def quick_setter(model: BoardKind, goal: Goal, array: Load) -> Callable[[Subspace], QuickSetter] | None:
    return model._quick_setter(goal) if may_be_quick(goal, array) else None


def cell_columns(pairs: Array, admittances: Array | None = None) -> dict[str, Array]:
    columns = {"row": pairs[:, 0] + 1, "column": pairs[:, 1] + 1}
    if admittances is not None:
        columns |= {"conductance_s": admittances.real + 0.0, "susceptance_s": admittances.imag + 0.0}
    return columns


def through_stages(stages: Sequence[tuple[BoardKind, Configuration]], load: Load, offset_hz: float = 0.0) -> Load:
    """Boards in cascade, from the RF chains' side to the antennas' `load`, as the chains see them."""
    load = load.at(offset_hz)
    for model, configuration in reversed(stages):
        load = model.loaded_at(configuration, load, offset_hz)
    return load


def synthesise(
    target: Array,
    model: BoardKind,
    *,
    mixing: str = "full",
    load: Load | None = None,
    loss_weight: float = DEFAULT_LOSS_WEIGHT,
    start: Array | None = None,
    thorough: bool = True,
) -> Synthesis:
    """Configure a board so that S21·D ≈ target, where D is a digital matrix on the RF chains.

    Args:
        target: The wanted transmission, (M, streams), with no more streams than inputs.
        model: The board.
        mixing, load, loss_weight, start, thorough: As in `Tuning`.
    """
    load, topology = load or Load(), model.topology
    target = np.asarray(target, complex)
    rows = topology.outputs if load.through is None else len(load.through)
    if target.ndim != 2 or len(target) != rows or target.shape[1] > topology.inputs:
        raise InputError(f"the target has shape {target.shape}, but this board gives {rows}×{topology.inputs}")
    if not np.isfinite(target).all() or not target.any():
        raise InputError("the target must be finite and not all zeros")
    if mixing not in ("full", "phase"):
        raise InputError(f'mixing must be "full" or "phase", not {mixing!r}')
    return model.tune(target, Tuning(mixing, load, loss_weight, start, thorough))
