"""A board as it really is: its drawing plus the errors that the seed chooses."""

import math

import numpy as np

from milac_hw._errors import InputError
from milac_hw.maths._arrays import Array
from milac_hw.maths._cells import CellLaw, equivalent_branches
from milac_hw.maths._model import BoardModel, Configuration, behind_lines
from milac_hw.maths._network import Y0, s_from_y, y_from_cells
from milac_hw.maths._random import Purpose, generator
from milac_hw.maths._signals import ChainResponse
from milac_hw.maths._topology import Topology
from milac_hw.maths._values import CellValues
from milac_hw.setup._boards import table_cell
from milac_hw.setup._schema import BOARD_NAMES, Pairs, Setup, TwinSetup

_SPREAD, _STRAY, _LINES, _DAC, _DRIFT, _FAULTS = range(6)


def chain_errors(twin: TwinSetup, seed: int, direction: int, chains: int) -> ChainResponse | None:
    if not (twin.chain_gain_db or twin.chain_phase_deg or twin.chain_delay_s):
        return None
    gain, phase, delay = generator(seed, Purpose.CHAIN_ERRORS, direction).uniform(-1, 1, (3, chains))
    gains = 10 ** (twin.chain_gain_db * gain / 20) * np.exp(1j * math.radians(twin.chain_phase_deg) * phase)
    return ChainResponse(gains, twin.chain_delay_s * (delay + 1) / 2)


def _symmetric(draws: Array) -> Array:
    return np.triu(draws) + np.triu(draws, 1).T


def _pick(topology: Topology, wanted: int | Pairs, per_fault: int, spare: list[int]) -> Array:
    """The named cells, or so many of those in `spare`, which shrinks."""
    if isinstance(wanted, int):
        cells = spare[: wanted * per_fault]
        if len(cells) < wanted * per_fault:
            raise InputError(f"the twin cannot have so many faults on {len(topology.pairs)} cells")
    else:
        cells = [topology.index(ports) for ports in wanted]
        if len(cells) % per_fault:
            raise InputError("twin.swapped_cells must list cells two by two")
    spare[:] = [cell for cell in spare if cell not in cells]
    return np.array(cells, int)


class TrueBoard:
    """Each kind of error has its own stream, so turning one on leaves the others as they were.

    `model` is the drawing, or a calibration that the twin is to imitate.
    """

    def __init__(self, setup: Setup, name: str, model: BoardModel, seed: int) -> None:
        self.model, self._twin = model, setup.twin
        self._seed, self._index = seed, BOARD_NAMES.index(name)
        twin, ports = setup.twin, model.topology.ports
        constant = twin.settling_constant_s
        self.unsettled = math.exp(-setup.board.settling_s / constant) if constant else 0.0
        self.stray = None
        if twin.stray_coupling_db is not None:
            # A susceptance b between two matched ports couples 2b/Y0 from one to the other.
            sizes = np.abs(_symmetric(self._rng(_STRAY).standard_normal((ports, ports))))
            self.stray = y_from_cells(0.5j * Y0 * 10 ** (twin.stray_coupling_db / 20) * sizes)
        loss, length = self._rng(_LINES).random((2, ports))
        self._line_gain = 10 ** (-twin.line_loss_db * loss / 20)
        self._line_phase = math.radians(twin.line_phase_deg) * length
        self._has_lines = bool(twin.line_loss_db or twin.line_phase_deg)
        self.varies = bool(twin.drift_per_block or self.unsettled)
        self.as_drawn = not (self.varies or twin.cell_spread or self._has_lines or self.stray is not None)
        if model.curves is not None:
            self._prepare_codes(name, model.curves.max_code)

    def _rng(self, kind: int) -> np.random.Generator:
        return generator(self._seed, Purpose.BOARD_ERRORS, self._index, kind)

    def _prepare_codes(self, name: str, max_code: int) -> None:
        twin, topology = self._twin, self.model.topology
        cells, self._max_code = len(topology.pairs), max_code
        self._law: CellLaw | None = self.model.law
        if twin.cell_table is not None:
            self._law = table_cell(twin.cell_table, self.model.frequency_hz, max_code)
        gain, offset = self._rng(_DAC).standard_normal((2, cells))
        self._dac = 1 + twin.dac_gain_error * gain, twin.dac_offset_error * max_code * offset
        self._spread = self._rng(_SPREAD).standard_normal((2, cells))
        self._drift = self._rng(_DRIFT).standard_normal(cells)
        rng = self._rng(_FAULTS)
        spare, self._stuck_codes = rng.permutation(cells).tolist(), rng.integers(max_code + 1, size=cells)
        faults = (twin.stuck_cells, twin.dead_cells, twin.swapped_cells) if name == "main" else (0, 0, 0)
        self.stuck, self.dead = _pick(topology, faults[0], 1, spare), _pick(topology, faults[1], 1, spare)
        self.swapped = _pick(topology, faults[2], 2, spare).reshape(-1, 2)
        self._wiring = np.arange(cells)
        self._wiring[self.swapped] = self.swapped[:, ::-1]

    def _factor(self, spread: Array, drift: Array | float, block: int) -> Array:
        """Log-normal, so that no part ever turns negative."""
        return np.exp(self._twin.cell_spread * spread + self._twin.drift_per_block * block * drift)

    def effective_codes(self, codes: Array, previous: Array) -> Array:
        """The fractional code that each cell obeys, after settling, its DAC and the wiring."""
        gain, offset = self._dac
        driven: Array = (gain * (codes + self.unsettled * (previous - codes)) + offset)[self._wiring]
        driven[self.stuck] = self._stuck_codes[self.stuck]
        return driven

    def _coded_admittance(self, codes: Array, previous: Array, frequency_hz: float, block: int) -> Array:
        model, driven = self.model, self.effective_codes(codes, previous)
        if self._law is not None:
            tuned, beside = self._law.branches(driven)
        else:
            nearest = np.clip(np.rint(driven), 0, self._max_code).astype(int)
            tuned, beside = equivalent_branches(model.cell_admittances(nearest), model.frequency_hz)
        values = tuned.admittance(frequency_hz) * self._factor(self._spread[0], self._drift, block)
        values = values + beside.admittance(frequency_hz) * self._factor(self._spread[1], 0, block)
        values[self.dead] = 0
        return model.topology.admittance(values)

    def _valued_admittance(self, cells: CellValues, previous: CellValues, frequency_hz: float, block: int) -> Array:
        values = cells.matrix()
        if self.unsettled:
            values += self.unsettled * (previous.matrix() - values)
        if self._twin.cell_spread or self._twin.drift_per_block:
            spread, drift = (self._rng(kind).standard_normal(values.shape) for kind in (_SPREAD, _DRIFT))
            if self.model.cell != "ideal":
                spread, drift = _symmetric(spread), _symmetric(drift)
            values *= self._factor(spread, drift, block)
        if self.model.cell != "ideal" and frequency_hz != self.model.frequency_hz:
            values = equivalent_branches(values, self.model.frequency_hz)[0].admittance(frequency_hz)
        return y_from_cells(values)

    def scattering(
        self, configuration: Configuration, previous: Configuration, frequency_hz: float, block: int
    ) -> Array:
        """S at the connectors, just after a switch from `previous`."""
        if isinstance(configuration, CellValues):
            settled_from = previous if isinstance(previous, CellValues) else configuration
            y = self._valued_admittance(configuration, settled_from, frequency_hz, block)
        else:
            y = self._coded_admittance(configuration, np.asarray(previous), frequency_hz, block)
        ratio = frequency_hz / self.model.frequency_hz
        for stray in (self.stray, self.model.stray):
            if stray is not None:
                y = y + stray.real + 1j * ratio * stray.imag
        s = behind_lines(s_from_y(y), self.model.lines)
        return behind_lines(s, self._line_gain * np.exp(-1j * ratio * self._line_phase) if self._has_lines else None)
