"""The twin's board: it is sent what hardware would be, and solves the circuit."""

from milac_hw._arrays import Array
from milac_hw.boards._specimen import Specimen
from milac_hw.circuits._blocks import Solved, solve_scattering
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board, BoardInfo, empty_slot

_SWEPT_BYTES = 16 << 20


class _Stored:
    """A configuration, with the solutions found for it so far and the load that each was for."""

    def __init__(self, configuration: Configuration) -> None:
        self.configuration = configuration
        self.solutions: dict[bool, tuple[Array | None, Solved]] = {}
        self.swept: dict[float, Array] = {}


class TwinBoard(Board):
    def __init__(self, identity: str, info: BoardInfo, truth: Specimen, subcarriers: int = 1) -> None:
        self._identity, self.info, self.truth = identity, info, truth
        self.block = 0
        # Enough for the sweeps of one band, which a switch repeats.
        self._frequencies_kept = min(max(subcarriers, 20), _SWEPT_BYTES // (16 * info.topology.ports**2))
        self._slots: dict[int, _Stored] = {}
        self._active: int | None = None
        self._applied = self._previous = _Stored(info.safe_configuration())

    @property
    def identity(self) -> str:
        return self._identity

    def _store(self, slot: int, configuration: Configuration) -> None:
        self._slots[slot] = _Stored(configuration)

    def _select(self, slot: int) -> None:
        if slot not in self._slots:
            raise empty_slot(slot)
        self._previous, self._applied, self._active = self._applied, self._slots[slot], slot

    def active_slot(self) -> int | None:
        return self._active

    def read_back(self) -> Configuration:
        return self.info.encoding.snapshot(self._applied.configuration)

    def safe(self) -> None:
        self._previous, self._applied, self._active = self._applied, _Stored(self.info.safe_configuration()), None

    def reset(self) -> None:
        self._slots.clear()
        self.safe()

    def scattering(self, frequency_hz: float | None = None) -> Array:
        frequency_hz = frequency_hz or self.truth.frequency_hz
        applied = self._applied
        if frequency_hz not in applied.swept or self.truth.varies:
            if len(applied.swept) > self._frequencies_kept:
                applied.swept.clear()
            before = self._previous.configuration
            applied.swept[frequency_hz] = self.truth.scattering(applied.configuration, before, frequency_hz, self.block)
        return applied.swept[frequency_hz].copy()

    def solve(self, reflection: Array | None, *, reverse: bool = False, offset_hz: float = 0.0) -> Solved:
        """The applied configuration, ending in a load of the given reflection, at a distance from the carrier."""
        if offset_hz:
            s = self.scattering(self.truth.frequency_hz + offset_hz)
            return solve_scattering(s, self.info.topology.inputs, reflection, reverse=reverse)
        applied = self._applied
        known = applied.solutions.get(reverse)
        if known is not None and known[0] is reflection and not self.truth.varies:
            return known[1]
        solved = self.truth.solve(applied.configuration, self._previous.configuration, self.block, reflection, reverse)
        applied.solutions[reverse] = reflection, solved
        return solved
