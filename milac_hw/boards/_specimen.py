"""A board as it really is: its design plus the errors that the seed chooses. Only the twin holds one."""

import abc
import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._random import Purpose, generator
from milac_hw.boards._encodings import Encoding
from milac_hw.circuits._blocks import Solved, solve_scattering
from milac_hw.circuits._cells import CellLaw
from milac_hw.circuits._network import behind_connectors, behind_lines
from milac_hw.circuits._topology import Topology

SPREAD, STRAY, LINES, DAC, DRIFT, FAULTS, SHAPE, COPPER, CONNECTORS, LIFETIMES = range(10)
COPPER_FLAWS = ("etching_error", "trace_coupling")
DIODE_FAULTS = ("reversed_diodes", "missing_diodes", "shorted_diodes", "missing_inductors")
Chosen: TypeAlias = int | Sequence[tuple[int, int]]


class Model(Protocol):
    """What a specimen needs of the `BoardKind` that it is a copy of."""

    @property
    def topology(self) -> Topology: ...

    @property
    def cell(self) -> str: ...

    @property
    def frequency_hz(self) -> float: ...

    @property
    def encoding(self) -> Encoding: ...

    def scattering(self, configuration: Any) -> Array: ...


@attrs.frozen(eq=False, kw_only=True)
class Flaws:
    """The sizes of one board's hidden errors in the twin.

    Attributes:
        seed: The bench's seed, from which the errors are drawn.
        index: The board's number on the bench.
        unsettled: The share of a step in bias that is still missing when the board is measured.
        cell_spread, stray_coupling_db, line_loss_db, line_phase_deg, dac_gain_error, dac_offset_error, drift_per_block,
            stuck_cells, dead_cells, swapped_cells, etching_error, trace_coupling, connector_return_loss_db, cell_table,
            reversed_diodes, missing_diodes, shorted_diodes, missing_inductors:
            The keys of the same names in [twin], which docs/setup.md explains.
    """

    seed: int
    index: int = 0
    cell_spread: float = 0.0
    stray_coupling_db: float | None = None
    line_loss_db: float = 0.0
    line_phase_deg: float = 0.0
    dac_gain_error: float = 0.0
    dac_offset_error: float = 0.0
    drift_per_block: float = 0.0
    stuck_cells: Chosen = 0
    dead_cells: Chosen = 0
    swapped_cells: Chosen = 0
    etching_error: float = 0.0
    trace_coupling: float = 0.0
    connector_return_loss_db: float | None = None
    unsettled: float = 0.0
    cell_table: CellLaw | None = None
    reversed_diodes: Chosen = 0
    missing_diodes: Chosen = 0
    shorted_diodes: Chosen = 0
    missing_inductors: Chosen = 0

    def rng(self, kind: int) -> np.random.Generator:
        """The random stream for one `kind` of error. Turning one kind on thus leaves the others as they were."""
        return generator(self.seed, Purpose.BOARD_ERRORS, self.index, kind)

    def factor(self, spread: Array, drift: Array | float, block: int) -> Array:
        """The ratio of each part to its nominal value: exp(cell_spread·spread + drift_per_block·block·drift).

        `spread` and `drift` are standard normal draws, one for each part. `block` is the block's index.
        """
        return np.exp(self.cell_spread * spread + self.drift_per_block * block * drift)

    def refuse(self, cell: str, *names: str) -> None:
        """Raise InputError if an error in `names` is turned on, since a board of this `cell` cannot have it."""
        if used := [name for name in names if getattr(self, name) not in (0, None, ())]:
            raise InputError(f"the twin cannot simulate twin.{used[0]} on this board of {cell} cells; remove that key")


def _pick(topology: Topology, wanted: Chosen, per_fault: int, spare: list[int]) -> Array:
    """The named cells, or so many of those in `spare`, which shrinks."""
    if isinstance(wanted, int):
        cells = spare[: wanted * per_fault]
        if len(cells) < wanted * per_fault:
            raise InputError(
                f"the twin has more faults than fit on its {len(topology.pairs)} cells; lower twin.stuck_cells, "
                "twin.dead_cells or twin.swapped_cells"
            )
    else:
        cells = [topology.index(ports) for ports in wanted]
        if len(cells) % per_fault:
            raise InputError("twin.swapped_cells must list cells two by two")
    spare[:] = [cell for cell in spare if cell not in cells]
    return np.array(cells, int)


class BiasFaults:
    """What happens to the codes on their way to the cells."""

    def __init__(self, encoding: Encoding, flaws: Flaws) -> None:
        topology, max_code, rng = encoding.topology, encoding.max_code or 0, flaws.rng(FAULTS)
        cells, self._unsettled = len(topology.pairs), flaws.unsettled
        gain, offset = flaws.rng(DAC).standard_normal((2, cells))
        self._gain, self._offset = 1 + flaws.dac_gain_error * gain, flaws.dac_offset_error * max_code * offset
        spare, self._stuck_codes = rng.permutation(cells).tolist(), rng.integers(max_code + 1, size=cells)
        self._stuck = _pick(topology, flaws.stuck_cells, 1, spare)
        self.dead = _pick(topology, flaws.dead_cells, 1, spare)
        swapped, self._wiring = _pick(topology, flaws.swapped_cells, 2, spare).reshape(-1, 2), np.arange(cells)
        self._wiring[swapped] = swapped[:, ::-1]
        self.reversed, self.missing, self.shorted, self.unwound = (
            _pick(topology, getattr(flaws, name), 1, spare) for name in DIODE_FAULTS
        )
        self._max_code = max_code

    def driven(self, codes: Array, previous: Array) -> Array:
        """The fractional code that each cell obeys, after settling, its DAC and the wiring."""
        driven: Array = (self._gain * (codes + self._unsettled * (previous - codes)) + self._offset)[self._wiring]
        driven[self._stuck] = self._stuck_codes[self._stuck]
        return driven

    def nearest(self, codes: Array, previous: Array) -> Array:
        return np.clip(np.rint(self.driven(codes, previous)), 0, self._max_code).astype(int)


class Specimen(abc.ABC):
    """A board as it really is in the twin.

    Args:
        model: The board as designed.
        flaws: The sizes of its errors.

    Attributes:
        varies: Whether the same configuration may give another S later.
    """

    def __init__(self, model: Model, flaws: Flaws) -> None:
        self.frequency_hz, self._inputs, self._flaws = model.frequency_hz, model.topology.inputs, flaws
        loss, length = flaws.rng(LINES).random((2, model.topology.ports))
        self._line_gain = 10 ** (-flaws.line_loss_db * loss / 20)
        self._line_phase = math.radians(flaws.line_phase_deg) * length
        self._reflections = None
        if flaws.connector_return_loss_db is not None:
            turns = np.exp(2j * np.pi * flaws.rng(CONNECTORS).random(model.topology.ports))
            self._reflections = 10 ** (-flaws.connector_return_loss_db / 20) * turns
        self._has_lines = bool(flaws.line_loss_db or flaws.line_phase_deg) or self._reflections is not None
        self.varies = bool(flaws.drift_per_block or flaws.unsettled)

    @abc.abstractmethod
    def _bare(self, configuration: Any, previous: Any, frequency_hz: float, block: int) -> Array:
        """S without the port lines."""

    def scattering(self, configuration: Any, previous: Any, frequency_hz: float, block: int) -> Array:
        """The scattering matrix S at the connectors, (N, N).

        Args:
            configuration: What the board was sent.
            previous: What it was sent before, from which it may not have settled yet.
            frequency_hz: The frequency of the measurement.
            block: The block's index, which sets how far the parts have drifted.
        """
        s = self._bare(configuration, previous, frequency_hz, block)
        if self._has_lines:
            s = behind_lines(s, self._line_gain * np.exp(-1j * (frequency_hz / self.frequency_hz) * self._line_phase))
        return s if self._reflections is None else behind_connectors(s, self._reflections)

    def solve(self, configuration: Any, previous: Any, block: int, reflection: Array | None, reverse: bool) -> Solved:
        """Solve the board at the carrier, with a load on its outputs.

        Args:
            configuration, previous, block: As for `scattering`.
            reflection: The load's reflection matrix, (M, M), or None if it is matched.
            reverse: Whether to solve the transposed network, which gives the uplink.
        """
        s = self.scattering(configuration, previous, self.frequency_hz, block)
        return solve_scattering(s, self._inputs, reflection, reverse=reverse)


class CodeLevelSpecimen(Specimen):
    """For a kind that knows no circuit beyond its model: the same at every frequency, with wrong codes at most."""

    def __init__(self, model: Model, flaws: Flaws) -> None:
        super().__init__(model, flaws)
        flaws.refuse(
            model.cell, "cell_spread", "stray_coupling_db", "drift_per_block", "dead_cells", "cell_table", *COPPER_FLAWS
        )
        self._model, self._faults = model, BiasFaults(model.encoding, flaws)

    def _bare(self, configuration: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        return self._model.scattering(self._faults.nearest(configuration, previous))
