"""Everything that the controller knows before the first block."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from milac_hw._arrays import Array
from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError
from milac_hw._functions import load_function, named
from milac_hw._limits import MAX_ARRAY_BYTES, MAX_SYMBOLS
from milac_hw.boards._calibration import Calibration, load_calibration
from milac_hw.boards._kind import BoardKind, through_stages
from milac_hw.circuits._network import Load, array_load
from milac_hw.circuits._values import Configuration
from milac_hw.circuits._ways import Ways
from milac_hw.planning._bias import calibrated_model
from milac_hw.planning._boards import antenna_scattering, drawn_models
from milac_hw.planning._direct import direct_tuning, saved_tuner
from milac_hw.planning._loop import Framing, Loop
from milac_hw.planning._rate_model import TrainingModel
from milac_hw.planning._statistics import subspace_of, told, with_array
from milac_hw.radio._estimation import Estimator, Observation, estimation_method, pilots_and_despreader
from milac_hw.radio._operations import Operations, count_operations
from milac_hw.radio._precoding import precoding_method
from milac_hw.radio._statistics import Statistics, Subspace
from milac_hw.setup._schema import ESTIMATORS, PRECODERS, Setup
from milac_hw.tuning._beamformers import Goal
from milac_hw.tuning._direct_tuner import DirectTuner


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
        repeats: How often each frame's pilots are sent. Learning sends them once.
        user_weights: With `precoding.robust`, σ/σ_k for each user, where σ_k² adds its estimation error to the noise.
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
            model = TrainingModel(self.setup, self.subspace, self.path_gains, observation, loss)
            repeats = model.best_repeats() if isinstance(repeats, str) else repeats
            weights = model.user_weights(repeats)
        return _fitting_its_block(attrs.evolve(self, repeats=repeats, user_weights=weights))

    @functools.cached_property
    def array(self) -> Load:
        """What the antennas reflect and radiate."""
        return array_load(self.antennas)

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
        return self.snr * self.repeats

    @property
    def frame_symbols(self) -> int:
        """K times `repeats`, the length of one frame."""
        return self.setup.system.users * self.repeats

    @property
    def training_symbols(self) -> int:
        """T_u, the symbols that a block spends on the pilots of all its frames."""
        return self.frames * self.frame_symbols

    @property
    def data_symbols(self) -> int:
        """The data symbols of a block: `downlink.data_symbols`, or else T − T_u."""
        return self.setup.downlink.data_symbols or self.setup.system.coherence_symbols - self.training_symbols

    @property
    def data_share(self) -> float:
        """1 − T_u/T, which turns a sum rate into an effective one."""
        return 1 - self.training_symbols / self.setup.system.coherence_symbols

    @functools.cached_property
    def operations(self) -> Operations:
        """The host's operations in a block, without the tuning, which each block counts for itself."""
        setup, groups, users, mixing = self.setup, self.subspace.groups, self.setup.system.users, 0
        unmixed = setup.precoding.power == "radiated" and not setup.precoding.renew_digital
        if self.models and not (self.models["main"].exact and unmixed):
            each = 8 * self.chains if setup.board.mixing == "full" else 6
            mixing = each * (
                users * (setup.system.coherence_symbols - self.training_symbols) + self.chains * self.frames * users
            )
        counts = count_operations(
            self.subspace.scheme,
            setup.system.antennas,
            self.subspace.dimension,
            [group.rank for group in groups],
            [len(group.users) for group in groups],
            setup.system.coherence_symbols,
            estimator=setup.training.estimator,
            method=setup.precoding.method,
            single=setup.precoding.architecture == "single",
            mixing=mixing,
        )
        if self.repeats == 1:
            return counts
        averaging = 2 * self.chains * self.frames * (self.frame_symbols - users)
        counts = attrs.evolve(counts, estimation=counts.estimation + averaging)
        if self.models:
            return counts
        beamforming = counts.beamforming - 8 * users * setup.system.antennas * (self.frame_symbols - users)
        return attrs.evolve(
            counts, beamforming=beamforming, digital_estimation=counts.estimation, digital_beamforming=beamforming
        )

    @property
    def latency_operations(self) -> int:
        """Those of `operations` that stand between the last pilot and the precoder: all but the work on each symbol."""
        system, counts = self.setup.system, self.operations
        on_symbols = 8 * system.users * system.antennas * (system.coherence_symbols - self.frame_symbols)
        return counts.total - (counts.synthesis if self.models else on_symbols)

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
        direct = direct_tuning(self.setup, self.models, gains, self.frame_snr, self.tuner)
        return Loop(
            self.subspace,
            self.models,
            attrs.evolve(goal, direct=direct, tune_for=precoding.tune_for),
            self.snr,
            system.chain_noise_w(system.receiver_noise_dbm),
            self.array,
            system.antenna_noise,
            self.repeats,
            self.user_weights,
        )

    @property
    def pilots(self) -> Array:
        """What the users send in each frame, (K, K), in √W. They send it `repeats` times."""
        return pilots_and_despreader(self.snr, self.noise_w, self.path_gains)[0]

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
            symbols: A burst, (L, n), in √W.

        Returns:
            The corrected burst, (L, n), or the same one where the chains were not calibrated.
        """
        chains = None if self.calibration is None else getattr(self.calibration, f"{direction}_chains")
        return symbols if chains is None else chains.inverse().apply(symbols, self.setup.system.symbol_rate_hz)

    def estimator(
        self, observation: Observation | None = None, method: str | Callable[..., Any] | None = None
    ) -> Estimator:
        """What turns a block's stacked frames Z into the estimate, (dimension, K).

        Args:
            observation: The combiner and the noise that the frames really have. By default they are ideal.
            method: An estimator's name, or your own function. By default it is `training.estimator`.
        """
        name = named(method or self.setup.training.estimator)
        found = estimation_method(load_function(ESTIMATORS, name), name)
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
    return _fitting_its_block(plan) if setup.training.learns else plan.knowing(statistics, subspace)


def _fitting_its_block(plan: Plan) -> Plan:
    setup = plan.setup
    if plan.data_share <= 0:
        remedy = "channel.rank_floor" if plan.repeats == 1 else "lower training.repeats"
        raise InputError(
            f"training takes {plan.training_symbols} symbols, which leaves none of the block's "
            f"{setup.system.coherence_symbols} for data; raise system.coherence_symbols or {remedy}"
        )
    if setup.downlink.modulation != "none" and plan.data_symbols > MAX_SYMBOLS:
        raise InputError(
            f"a block's {plan.data_symbols} data symbols are over the limit of {MAX_SYMBOLS} for a burst; "
            "set downlink.data_symbols"
        )
    longest = max(
        plan.frame_symbols, setup.downlink.sounding_symbols, plan.data_symbols * (setup.downlink.modulation != "none")
    )
    if 16 * plan.chains * longest > MAX_ARRAY_BYTES:
        raise InputError(
            f"a burst of {longest} symbols on {plan.chains} chains is over the limit of {MAX_ARRAY_BYTES >> 30} GiB; "
            "lower downlink.sounding_symbols or downlink.data_symbols"
        )
    return plan


def radiated_beams(plan: Plan, drive: Array, sent: Mapping[tuple[str, int], Configuration]) -> Array:
    """What the antennas radiate by the boards' models, (M, streams)."""
    stages = [(plan.models[name], sent[name, slot]) for name, slot in plan.downlink_places]
    return through_stages(stages, plan.array).forward(drive)
