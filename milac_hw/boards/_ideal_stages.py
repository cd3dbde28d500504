"""How a board of ideal cells precodes: by its own inversion, or with a matrix that the host forms."""

import attrs
import numpy as np

from milac_hw._arrays import Array, energy, identity, svd_operations, widened
from milac_hw.circuits._inverting import InvertingStage, check_paper_form, inverting_stage
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import CellValues, Configuration, one_way_cells
from milac_hw.radio._precoding import GramMethod, precoder_energy
from milac_hw.radio._statistics import Subspace
from milac_hw.tuning._goal import Beamformer, Goal, Precoding


@attrs.frozen(eq=False)
class Place:
    """The tuned board's first outputs are the coordinates of `subspace`, whose Γ has the `largest` eigenvalue.

    `load` is what it must make up for. A fixed stage behind it, of `onward_gain`, does that itself.
    """

    inputs: int
    outputs: int
    subspace: Subspace
    load: Load
    inverse_gram: Array | None = None
    largest: float = 1.0
    onward_gain: float = 1.0


class _Stage(Beamformer):
    """The general path: any W is formed at the antennas, and the board gives its part in the subspace."""

    def __init__(self, place: Place, goal: Goal) -> None:
        self._place, self._goal = place, goal

    def design(self, estimate: Array) -> Precoding:
        subspace, inverse = self._place.subspace, self._place.inverse_gram
        whole = self._goal.precode(subspace.expand(estimate))
        wanted = whole if subspace.basis is None else subspace.basis.T @ whole
        given = energy(wanted) if inverse is None else float(np.vdot(wanted, inverse @ wanted).real)
        return attrs.evolve(self._formed(wanted, given), lost=max(0.0, 1 - given / energy(whole)))

    def _formed(self, wanted: Array, energy_of_w: float) -> Precoding:
        wanted = self._place.load.undo(wanted)
        norm = float(np.linalg.norm(wanted, 2)) or 1.0
        cells = one_way_cells(widened(wanted / norm, self._place.inputs))
        return self._precoding(cells, self._place.onward_gain / (2 * norm), energy_of_w, wanted.shape[1])

    def _precoding(self, cells: CellValues, gain: float, energy_of_w: float, users: int) -> Precoding:
        radiated = 4 * gain**2 * energy_of_w
        drive, loss_db = self._goal.driving(identity(self._place.inputs)[:, :users], radiated)
        return Precoding(drive, loss_db, loss_db, cells.with_outputs(self._place.outputs), gain)


class _GramStage(_Stage):
    """The fast path, which never leaves the subspace."""

    def __init__(self, place: Place, goal: Goal, method: GramMethod) -> None:
        super().__init__(place, goal)
        self._method, self._for_users = method, dict[int, tuple[float, InvertingStage | None]]()
        self._for(min(place.subspace.users, place.inputs))

    def _for(self, users: int) -> tuple[float, InvertingStage | None]:
        """λ for so many users, and the board that inverts with it, if there is one."""
        if users not in self._for_users:
            place, goal, inverting = self._place, self._goal, None
            regularisation = self._method.regularisation(users, goal.noise_w, goal.transmit_w)
            # Without λ it has no passive form. Its outputs are not matched, so mismatched antennas would change W.
            if self._method.inverts and (regularisation or goal.paper_sign) and place.load.through is None:
                inverting = inverting_stage(
                    place.inverse_gram, place.subspace.dimension, place.largest, regularisation, goal.paper_sign
                )
            self._for_users[users] = regularisation, inverting
        return self._for_users[users]

    def configuration(self, estimate: Array) -> Configuration | None:
        """A board that inverts by itself needs no gain to be found."""
        if (inverting := self._for(estimate.shape[1])[1]) is None:
            return super().configuration(estimate)
        return inverting.cells(estimate, self._place.inputs).with_outputs(self._place.outputs)

    def design(self, estimate: Array) -> Precoding:
        gram, user_gram = self._place.subspace.gram, self._place.subspace.user_gram(estimate)
        regularisation, inverting = self._for(users := len(user_gram))
        mixing = self._method.mixing(user_gram, regularisation)
        energy_of_w = float(precoder_energy(user_gram, mixing))
        if inverting is None:
            return self._formed((estimate.conj() if gram is None else gram @ estimate.conj()) @ mixing, energy_of_w)
        if self._goal.paper_sign is not None:
            check_paper_form(user_gram, regularisation)
        cells = inverting.cells(estimate, self._place.inputs)
        return self._precoding(cells, self._place.onward_gain * inverting.gain, energy_of_w, users)


def ideal_stage(place: Place, goal: Goal) -> Beamformer:
    return _GramStage(place, goal, goal.method) if isinstance(goal.method, GramMethod) else _Stage(place, goal)


class IdealSingle(Beamformer):
    """One board is a stage whose coordinates are the antennas."""

    def __init__(self, inputs: int, goal: Goal, subspace: Subspace, array: Load) -> None:
        self._subspace = subspace
        self._stage = ideal_stage(
            Place(inputs, subspace.antennas, Subspace("digital", subspace.groups, None), array), goal
        )

    def design(self, estimate: Array) -> Precoding:
        return self._stage.design(self._subspace.expand(estimate))


def ideal_operations(goal: Goal, subspace: Subspace, inputs: int, *, single: bool) -> tuple[int, int]:
    """Those of `design`: for the cells, and for the precoder's norm. A `single` board works at the antennas."""
    method, users, size = goal.method, min(subspace.users, inputs), subspace.antennas if single else subspace.dimension
    expanding = 8 * subspace.antennas * subspace.dimension * users
    forming = svd_operations(size, users) // 4 + 16 * size * inputs
    if not isinstance(method, GramMethod):
        return expanding * (1 if single else 2) + forming, 8 * size * users * (1 if single else size)
    overlap = 0 if single else subspace.overlap_rank
    norm = 8 * users**2 * (size + overlap + users) + 4 * size * overlap * users + method.mixing_operations(users)
    if method.inverts and (method.regularisation(users, goal.noise_w, goal.transmit_w) or goal.paper_sign):
        return expanding * single + 20 * size * inputs, norm
    return expanding * single + 8 * size * users * (users + size * bool(overlap)) + forming, norm
