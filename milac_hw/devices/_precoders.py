"""The downlink MiLACs, and the digital precoder that they are compared with."""

import abc
import math
from collections.abc import Mapping

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw.devices._board import Board
from milac_hw.devices._milac import Milac
from milac_hw.maths._arrays import Array, decibels, energy, orthonormal_span
from milac_hw.maths._model import Configuration
from milac_hw.maths._network import Load, terminate
from milac_hw.maths._precoding import (
    InvertingStage,
    check_paper_form,
    identity,
    inverting_stage,
    precoder,
    precoder_energy,
    user_mixing,
)
from milac_hw.maths._statistics import Subspace
from milac_hw.maths._values import CellValues, one_way_cells
from milac_hw.setup._plan import Plan


@attrs.frozen(eq=False)
class Precoding:
    """One block's precoder. The chains send `drive` (chains, K) times unit-power symbols, in √W.

    `amplifier_gain_db` is the drive power over the radiated P_T. With ideal cells, the boards'
    transfer is `gain` times the unnormalised W. With real cells, `error_db` is that of synthesis.
    """

    drive: Array
    amplifier_gain_db: float
    insertion_loss_db: float
    configuration: Configuration | None = None
    gain: float | None = None
    error_db: float | None = None
    advice: str | None = None


class Precoder(Milac):
    """Turns a low-dimensional estimate into a loaded precoder that radiates P_T.

    `place` is the board and the slot that change in each block.
    """

    place = ("", 0)

    @abc.abstractmethod
    def design(self, estimate: Array) -> Precoding:
        """The precoder for an estimate (dimension, K), without touching a board."""

    def prepare(self) -> None:
        """Only a cascade has a fixed part."""

    def load(self, estimate: Array) -> Precoding:
        precoding = self.design(estimate)
        if precoding.configuration is not None:
            self._store(*self.place, precoding.configuration)
            self._select(*self.place)
        return precoding

    def _precoder(self, channel: Array) -> Array:
        return precoder(channel, self.plan.setup.precoding.method, self.plan.regularisation)

    def _scale(self, radiated: float) -> float:
        if not radiated > 0:
            raise InputError("the precoder radiates nothing, so it cannot be scaled to P_T")
        return math.sqrt(self.plan.transmit_w / radiated)

    def _stage(self, inverse_gram: Array | None, dimension: int, largest: float) -> InvertingStage | None:
        """The board that inverts by itself. Without λ it has no passive form."""
        precoding = self.plan.setup.precoding
        if precoding.form == "passive" and precoding.method != "rzf":
            return None
        sign = precoding.sign if precoding.form == "paper" else None
        return inverting_stage(inverse_gram, dimension, largest, self.plan.regularisation, sign)

    def _ideal(
        self, channel: Array, subspace: Subspace, stage: InvertingStage | None, onward_gain: float, load: Load
    ) -> Precoding:
        """`channel` is the estimate as the tuned board takes it, in the coordinates of `subspace`.

        `load` is what that board must make up for. A fixed stage behind it does that itself.
        """
        plan, user_gram = self.plan, subspace.user_gram(channel)
        mixing = user_mixing(user_gram, plan.setup.precoding.method, plan.regularisation)
        if stage is None:
            wanted = (channel.conj() if subspace.gram is None else subspace.gram @ channel.conj()) @ mixing
            wanted = load.undo(wanted)
            norm = float(np.linalg.norm(wanted, 2)) or 1.0
            cells, gain = one_way_cells(wanted / norm), onward_gain / (2 * norm)
        else:
            if plan.setup.precoding.form == "paper":
                check_paper_form(user_gram, plan.regularisation)
            cells, gain = stage.cells(channel), onward_gain * stage.gain
        radiated = 4 * gain**2 * float(precoder_energy(user_gram, mixing))
        drive = self._scale(radiated) * identity(plan.chains)
        loss_db = decibels(plan.chains / radiated)
        return Precoding(drive, loss_db, loss_db, cells, gain)

    def _real(self, channel: Array, load: Load) -> Precoding:
        """Meet the channel's span on the board, then precode digitally for what the board really gives."""
        plan = self.plan
        if plan.setup.board.mixing == "full":
            result = self._synthesise(self.place[0], orthonormal_span(channel.conj()), load, "full", thorough=False)
            beams = orthonormal_span(result.realised, 1e-8)
            wanted = beams @ self._precoder(beams.T @ channel)
            digital = np.linalg.lstsq(result.realised, wanted, rcond=1e-8)[0]
        else:
            result = self._synthesise(self.place[0], self._precoder(channel), load, "phase", thorough=False)
            digital = result.digital
        drive = self._scale(energy(result.realised @ digital)) * digital
        gain_db = decibels(energy(drive) / plan.transmit_w)
        return Precoding(
            drive, gain_db, result.insertion_loss_db, result.configuration, None, result.error_db, result.advice
        )


class DigitalPrecoder(Precoder):
    """The baseline, with a chain per antenna and no board."""

    def design(self, estimate: Array) -> Precoding:
        wanted = self._precoder(estimate)
        drive = self._scale(energy(wanted)) * self.plan.array.undo(wanted)
        return Precoding(drive, decibels(energy(drive) / self.plan.transmit_w), 0.0)


class SinglePrecoder(Precoder):
    """The main board precodes too, from the slot after the frames. It needs Ĥ at the antennas."""

    def __init__(self, plan: Plan, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        self.place = ("main", plan.frames)
        # The inverting form's outputs are not matched, so mismatched antennas would change W.
        self._inverting = self._stage(None, plan.subspace.antennas, 1.0) if plan.antennas is None else None

    def design(self, estimate: Array) -> Precoding:
        channel = self.plan.subspace.expand(estimate)
        if self.plan.setup.board.cell == "ideal":
            at_antennas = Subspace("digital", self.plan.subspace.groups, None)
            return self._ideal(channel, at_antennas, self._inverting, 1.0, self.plan.array)
        return self._real(channel, self.plan.array)


class CascadePrecoder(Precoder):
    """Stage B holds the statistics and is set once. Stage A takes each block's estimate."""

    place = ("stage_a", 0)

    def __init__(self, plan: Plan, boards: Mapping[str, Board]) -> None:
        super().__init__(plan, boards)
        if (basis := plan.subspace.basis) is None:
            raise InputError("the digital scheme has no cascade")
        self._is_ideal, self._load = plan.setup.board.cell == "ideal", Load()
        self._stage_b = self._ideal_stage_b(basis) if self._is_ideal else self._real_stage_b(basis)

    def _ideal_stage_b(self, basis: Array) -> CellValues:
        """B = U*·Γ⁻¹ with a matched input, over its norm in the passive form."""
        inverse, smallest, largest = None, 1.0, 1.0
        if (spectrum := self.plan.subspace.spectrum) is not None:
            values, vectors = spectrum
            inverse, smallest, largest = (vectors / values) @ vectors.conj().T, values[0], values[-1]
            inverse = (inverse + inverse.conj().T) / 2
        self._inverting = self._stage(inverse, basis.shape[1], largest)
        b = basis.conj() if inverse is None else basis.conj() @ inverse
        if self.plan.setup.precoding.form == "paper":
            self._onward_gain = 1.0
            return one_way_cells(b, output_p=1.0)
        # Rounding in an ill-conditioned Γ⁻¹ must not lift ‖S‖₂ above 1.
        self._onward_gain = math.sqrt(smallest) * (1 - 1e-14 * (largest / smallest - 1))
        if self.plan.antennas is not None:
            b = self.plan.array.undo(b)
            self._onward_gain = 1 / float(np.linalg.norm(b, 2))
        return one_way_cells(b * self._onward_gain)

    def _real_stage_b(self, basis: Array) -> Configuration:
        """Stage A can absorb any mixing, so B needs only the span. A then sees B's reflections."""
        antennas = self.plan.array
        result = self._synthesise("stage_b", orthonormal_span(basis.conj()), antennas, "full", thorough=True)
        if result.advice:
            self.advice.append(f"stage B: {result.advice}")
        s = self.plan.models["stage_b"].scattering(result.configuration)
        reflection, through = terminate(s, basis.shape[1], antennas)
        beams, reduced = np.linalg.qr(through)
        self._load, self._to_beams = Load(reflection, reduced), beams.T @ basis
        return result.configuration

    def prepare(self) -> None:
        self._store("stage_b", 0, self._stage_b)
        self._select("stage_b", 0)

    def stage_a(self, estimate: Array) -> Configuration | None:
        """Stage A's configuration alone. For R-ZF on ideal cells this skips finding the gain."""
        if self._is_ideal and self._inverting is not None:
            return self._inverting.cells(estimate)
        return self.design(estimate).configuration

    def design(self, estimate: Array) -> Precoding:
        if self._is_ideal:
            return self._ideal(estimate, self.plan.subspace, self._inverting, self._onward_gain, self._load)
        return self._real(self._to_beams @ estimate, self._load)


def make_precoder(plan: Plan, boards: Mapping[str, Board]) -> Precoder:
    if plan.subspace.basis is None:
        return DigitalPrecoder(plan, boards)
    return (CascadePrecoder if plan.setup.precoding.architecture == "cascade" else SinglePrecoder)(plan, boards)
