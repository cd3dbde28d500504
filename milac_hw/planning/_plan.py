"""Everything that the controller knows before the first block."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, stacked, transpose
from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError
from milac_hw._functions import load_function, named
from milac_hw._limits import MAX_ARRAY_BYTES, MAX_SYMBOLS
from milac_hw.boards._calibration import Calibration, load_calibration
from milac_hw.boards._kind import BoardKind, through_stages
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.circuits._ways import Ways
from milac_hw.planning._band import delay_modes, estimate_snr
from milac_hw.planning._bias import calibrated_model
from milac_hw.planning._boards import antenna_load, antenna_scattering, band_antennas, drawn_models
from milac_hw.planning._channels import band_of
from milac_hw.planning._counts import Counts, band_counts, carrier_counts
from milac_hw.planning._direct import direct_tuning, saved_tuner
from milac_hw.planning._loop import Framing, Loop
from milac_hw.planning._rate_model import TrainingModel
from milac_hw.planning._statistics import subspace_of, told, with_array
from milac_hw.radio._band import Band
from milac_hw.radio._band_estimation import BandEstimator
from milac_hw.radio._combs import Combs
from milac_hw.radio._draws import channels_and_noise
from milac_hw.radio._estimation import Estimator, Observation, estimation_method
from milac_hw.radio._operations import Operations
from milac_hw.radio._precoding import precoding_method
from milac_hw.radio._statistics import Statistics, Subspace
from milac_hw.setup._loop_sections import ESTIMATORS, PRECODERS
from milac_hw.setup._schema import Setup
from milac_hw.tuning._direct_tuner import DirectTuner
from milac_hw.tuning._goal import Goal


@shown
@attrs.frozen(eq=False)
class Plan(Framing):
    """A setup's statistics, subspace and board models, for one seed's user drop.

    Attributes:
        setup: The setup that it was made from.
        seed: The seed of the user drop.
        subspace: The coordinates that the channel is estimated in.
        path_gains: Each user's β, (K,), as a ratio of power.
        models: Each board's model, by its name: "main", and for a cascade "stage_a" and "stage_b".
        antennas: The array's S at the carrier, (M, M), or None for matched antennas.
        calibration: The calibration that gave the models, if one did.
        statistics: Those that `subspace` was made from. Where they are to be learned, both are white.
        tuner: A one-pass tuner to go on with, from `precoding.tuner_file` or from earlier statistics.
        repeats: How often each frame's pilots are sent. Learning does not repeat them.
        user_weights: With `precoding.robust`, σ/σ_k for each user, where σ_k² adds its estimation error to the noise.
        used_subcarriers: Which of the N subcarriers carry a signal, where a channel file leaves some empty.
        band_antennas: The array's S on each of several subcarriers, (N, M, M).
    """

    setup: Setup
    seed: int
    subspace: Subspace
    path_gains: Array
    models: Mapping[str, BoardKind]
    antennas: Array | None = None
    calibration: Calibration | None = None
    statistics: Statistics | None = None
    tuner: DirectTuner | None = None
    repeats: int = 1
    user_weights: Array | None = None
    used_subcarriers: Array | None = None
    band_antennas: Array | None = None

    def knowing(self, statistics: Statistics, subspace: Subspace | None = None) -> "Plan":
        """The plan for other statistics, on the same boards.

        Args:
            statistics: What the controller now knows.
            subspace: Its coordinates. By default, the setup's scheme and rank rule choose them.
        """
        ports = self.models["stage_b"].topology.inputs if "stage_b" in self.models else None
        subspace = subspace or subspace_of(self.setup, statistics, ports)
        known = with_array(self.setup, statistics)
        return attrs.evolve(self, subspace=subspace, path_gains=known.path_gains, statistics=known).trained_with()

    def trained_with(self, observation: Observation | None = None, loss: float = 1.0) -> "Plan":
        """The plan with the `repeats` and the `user_weights` that the setup asks for.

        Args:
            observation: The combiner and the noise that the frames really have. By default they are ideal.
            loss: P_T over the power that the antennas radiate.
        """
        repeats, weights = self.setup.training.repeats, None
        if isinstance(repeats, str) or self.setup.precoding.robust:
            model = TrainingModel(self.setup, self.subspace, self._known, observation, loss)
            repeats = model.best_repeats() if isinstance(repeats, str) else repeats
            weights = model.user_weights(repeats)
        return _fitting_its_block(attrs.evolve(self, repeats=repeats, user_weights=weights))

    @functools.cached_property
    def array(self) -> Load:
        """What the antennas reflect and radiate."""
        return antenna_load(self.band, self.antennas, self.band_antennas)

    @functools.cached_property
    def band(self) -> Band:
        """The subcarriers. `band.offsets_hz`, (N,), holds their distances from the carrier."""
        return attrs.evolve(self.setup.system.band, used=self.used_subcarriers)

    @functools.cached_property
    def combs(self) -> Combs:
        """Which user sends on which subcarrier, in each symbol of a frame."""
        return Combs(self.band, self.setup.system.users, self.repeats)

    @property
    def _known(self) -> Statistics:
        return self.statistics or Statistics(self.subspace.groups, self.path_gains)

    @functools.cached_property
    def delay_modes(self) -> list[Array]:
        """For each user, a root of its correlation across the used subcarriers."""
        return delay_modes(self.setup, self.statistics, self.combs)

    @functools.cached_property
    def estimate_snr(self) -> float:
        """The SNR at which pilots on one carrier would give as good an estimate as each subcarrier gets."""
        return estimate_snr(self.setup, self._known, self.combs)

    @functools.cached_property
    def noise_w(self) -> float:
        """σ², the noise at each antenna and each user, in W."""
        return self.setup.system.noise_w

    @functools.cached_property
    def transmit_w(self) -> float:
        """P_T, the downlink power, in W."""
        return self.setup.system.transmit_w

    @functools.cached_property
    def regularisation(self) -> float:
        """λ = σ²K/P_T for R-ZF, and 0 otherwise."""
        return self.noise_w * self.setup.system.users / self.transmit_w if self.setup.precoding.method == "rzf" else 0

    @property
    def snr(self) -> float:
        """The pilots' SNR, p·β·K/σ², as a ratio."""
        return self.setup.training.snr

    @property
    def frame_snr(self) -> float:
        """The pilots' SNR once a frame's repeats are averaged."""
        return self.snr * self.repeats / self.combs.shifts

    @property
    def frame_symbols(self) -> int:
        """The length of one frame: K times `repeats` on one carrier, and else the samples of its OFDM symbols."""
        return self.combs.samples

    @property
    def training_symbols(self) -> int:
        """T_u, the symbols that a block spends on the pilots of all its frames."""
        return self.frames * self.frame_symbols

    @property
    def data_symbols(self) -> int:
        """The data symbols of a block: `downlink.data_symbols`, or else T − T_u."""
        return self.setup.downlink.data_symbols or self.setup.system.coherence_symbols - self.training_symbols

    @property
    def sending_share(self) -> float:
        """1 − T_u/T, the share of a block that training leaves."""
        return 1 - self.training_symbols / self.setup.system.coherence_symbols

    @property
    def data_share(self) -> float:
        """That share without the cyclic prefix, which turns a sum rate into an effective one."""
        return self.sending_share * self.band.efficiency

    @functools.cached_property
    def _counts(self) -> Counts:
        if not self.band.shape:
            return carrier_counts(self.setup, self, self.repeats)
        return band_counts(self.setup, self, self.combs, [own.shape[1] for own in self.delay_modes])

    @property
    def operations(self) -> Operations:
        """The host's operations in a block, without the tuning, which each block counts for itself."""
        return self._counts.operations

    @property
    def latency_operations(self) -> int:
        """Those of `operations` that stand between the last pilot and the precoder: all but the work on each symbol."""
        return self.operations.total - self._counts.on_symbols

    @functools.cached_property
    def loop(self) -> Loop:
        """What the devices are handed."""
        system, board, precoding = self.setup.system, self.setup.board, self.setup.precoding
        method = precoding_method(load_function(PRECODERS, precoding.method), precoding.method)
        sign = precoding.sign if precoding.form == "paper" else None
        goal = Goal(
            self.noise_w, self.transmit_w, method, board.mixing, board.loss_weight, sign, precoding.power == "drive"
        )
        gains = self.path_gains if self.user_weights is None else self.path_gains * self.user_weights**2
        direct = direct_tuning(self.setup, self.models, self._known, gains, self.combs, self.tuner)
        return Loop(
            self.subspace,
            self.models,
            attrs.evolve(goal, direct=direct, tune_for=precoding.tune_for, band=self.band),
            self.snr,
            system.chain_noise_w(system.receiver_noise_dbm),
            self.array,
            system.antenna_noise,
            self.repeats,
            self.user_weights,
        )

    @property
    def pilots(self) -> Array:
        """What the users send in each frame, in √W: (K, K), or (N, K, symbols). Repeats send it again."""
        return self.combs.pilots(self.snr, self.noise_w, self.path_gains)[0]

    def drawn_estimates(self, count: int) -> Array:
        """`count` perfect estimates, (count, …, dimension, K), of channels that are drawn from the statistics."""
        rng, groups, amplitudes = np.random.default_rng(0), self.subspace.groups, np.sqrt(self.path_gains)
        if not self.band.shape:
            return self.subspace.project(transpose(channels_and_noise(groups, rng, count)[0]) * amplitudes)
        modes = stacked(self.delay_modes)
        draws = channels_and_noise(groups, rng, count * modes.shape[-1])[0].reshape(
            count, -1, *modes.shape[:1], self.subspace.antennas
        )
        channels = self.band.filled(np.einsum("knt,ctkm->ncmk", modes, draws) * amplitudes)
        return self.subspace.project(channels.swapaxes(0, 1))

    def despread(self, frames: Array) -> Array:
        """Each user's pilots by themselves, (rows, K), on its subcarrier nearest the carrier.

        Args:
            frames: Stacked frames, (…, rows, symbols).
        """
        return self.combs.near_carrier(frames @ transpose(self._despreader))

    @functools.cached_property
    def _despreader(self) -> Array:
        return self.combs.pilots(self.snr, self.noise_w, self.path_gains)[1]

    def ways(self, board: str) -> Ways | None:
        """The error terms of the switch that the board was calibrated through, if it had any.

        Args:
            board: The board's name, as in `models`.
        """
        return None if self.calibration is None else self.calibration.boards[board].ways

    def without_chains(self, direction: str, symbols: Array) -> Array:
        """Undo the calibrated gains and delays of the RF chains.

        Args:
            direction: "uplink" or "downlink".
            symbols: A burst, (L, n), in √W, or its symbols on each subcarrier, (N, L, n).

        Returns:
            The corrected burst, or the same one where the chains were not calibrated.
        """
        chains = None if self.calibration is None else getattr(self.calibration, f"{direction}_chains")
        return self.band.through_chains(chains and chains.inverse(), symbols)

    def estimator(
        self, observation: Observation | None = None, method: str | Callable[..., Any] | None = None
    ) -> Estimator | BandEstimator:
        """What turns a block's stacked frames Z into the estimate, (…, dimension, K).

        Args:
            observation: The combiner and the noise that the frames really have. By default they are ideal.
            method: An estimator's name, or your own function. By default it is `training.estimator`.
        """
        name = named(method or self.setup.training.estimator)
        found = estimation_method(load_function(ESTIMATORS, name), name)
        if self.band.shape:
            known = self.subspace, self.path_gains, found, self.snr, self.noise_w, observation
            return BandEstimator(*known, self.combs, self.delay_modes)
        return Estimator(
            self.subspace, self.path_gains, found, self.frame_snr, self.noise_w / self.repeats, observation
        )

    def _view(self) -> View:
        subspace, known = self.subspace, "as designed" if self.calibration is None else "calibrated"
        lines = [
            (
                "System",
                f"{subspace.antennas} antennas, {self.chains} RF chains, {subspace.users} users, seed {self.seed}",
            ),
            ("Group ranks", brief([group.rank for group in subspace.groups])),
            ("Training", f"{subspace.scheme}, dimension {subspace.dimension}, {self.frames} frames"),
        ]
        for name, model in self.models.items():
            size = f"{model.topology.inputs} inputs, {model.topology.outputs} outputs"
            lines.append((f"Board {name}", f"{size}, {model.cell} cells, {known}"))
        return View(lines)


def check_seed(seed: int) -> None:
    if seed < 0:
        raise InputError(f"the seed must be 0 or more, not {seed}")


def make_plan(setup: Setup, seed: int = 1) -> Plan:
    """Work out a setup's statistics and boards, and refuse training that does not fit the block.

    Args:
        setup: What to plan. No instrument is opened.
        seed: The seed of the user drop, 0 or more.

    Returns:
        All that the controller knows before the first block.
    """
    check_seed(seed)
    models, calibration = drawn_models(setup), None
    if setup.board.calibration is not None and models:
        calibration = load_calibration(setup.board.calibration)
        models = {name: calibrated_model(setup, calibration, name, drawn) for name, drawn in models.items()}
    tuner = saved_tuner(setup, models)
    statistics, subspace = told(setup, seed)
    plan = Plan(
        setup, seed, subspace, statistics.path_gains, models, antenna_scattering(setup), calibration, statistics, tuner
    )
    plan = attrs.evolve(plan, used_subcarriers=band_of(setup).used, band_antennas=band_antennas(setup))
    return _fitting_its_block(plan) if setup.training.learns else plan.knowing(statistics, subspace)


def sounding_symbols(setup: Setup) -> int:
    """Every subcarrier is sounded by itself, so an OFDM symbol shows far more than one symbol does."""
    stated = setup.downlink.sounding_symbols
    return max(stated if setup.system.subcarriers == 1 else stated // 8, 2 * setup.system.users)


def _fitting_its_block(plan: Plan) -> Plan:
    setup = plan.setup
    if setup.system.coherence_symbols - plan.training_symbols < plan.band.symbol_samples:
        remedy = "channel.rank_floor" if plan.repeats == 1 else "lower training.repeats"
        unit = "samples of OFDM symbols" if plan.band.shape else "symbols"
        raise InputError(
            f"training takes {plan.training_symbols} {unit}, which leaves no symbol of the block's "
            f"{setup.system.coherence_symbols} for data; raise system.coherence_symbols or {remedy}"
        )
    if setup.downlink.modulation != "none" and plan.data_symbols > MAX_SYMBOLS:
        raise InputError(
            f"a block's {plan.data_symbols} data symbols are over the limit of {MAX_SYMBOLS} for a burst; "
            "set downlink.data_symbols"
        )
    longest = max(
        plan.frame_symbols,
        sounding_symbols(setup) * plan.band.symbol_samples,
        plan.data_symbols * (setup.downlink.modulation != "none"),
    )
    if 16 * plan.chains * longest > MAX_ARRAY_BYTES:
        raise InputError(
            f"a burst of {longest} symbols on {plan.chains} chains is over the limit of {MAX_ARRAY_BYTES >> 30} GiB; "
            "lower downlink.sounding_symbols or downlink.data_symbols"
        )
    return plan


def radiated_beams(plan: Plan, drive: Array, sent: Mapping[tuple[str, int], Configuration]) -> Array:
    """What the antennas radiate by the boards' models, (M, streams), at the carrier."""
    stages = [(plan.models[name], sent[name, slot]) for name, slot in plan.downlink_places]
    return through_stages(stages, plan.array).forward(drive)
