"""Everything that the controller knows before the first block."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, cast

import attrs
import numpy as np

from milac_hw._arrays import Array, stacked, transpose
from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError
from milac_hw._functions import UserFunction
from milac_hw._limits import MAX_ARRAY_BYTES, MAX_SYMBOLS
from milac_hw._words import naming_keys
from milac_hw.boards._antennas import AntennaArray, across_band, antenna_load
from milac_hw.boards._calibration import Calibration
from milac_hw.boards._fixed import is_fixed
from milac_hw.boards._front_end import Route
from milac_hw.boards._kind import BoardKind, through_stages
from milac_hw.boards._seat import Kept, seat, settle
from milac_hw.circuits._network import Load
from milac_hw.circuits._values import Configuration
from milac_hw.circuits._ways import Ways
from milac_hw.control._adapters import Recipe, Setup, recipe_around, recipe_of
from milac_hw.control._clock import Work
from milac_hw.control._cost import Cost, cost_of
from milac_hw.control._design import Design, delay_profile, fits_a_tuner, speaking_for
from milac_hw.control._frames import own_directions
from milac_hw.control._options import uplink_noises
from milac_hw.control._rate_model import TrainingModel, estimate_snr, linear_estimator, stretches_for
from milac_hw.control._subspace import subspace_for, uses_floor, within
from milac_hw.devices._loop import Framing, Loop, stages_of
from milac_hw.radio._band import Band
from milac_hw.radio._band_estimation import BandEstimator, Smoother, Stretch, smoothers, visible_modes
from milac_hw.radio._combs import Combs
from milac_hw.radio._draws import channels_and_noise
from milac_hw.radio._estimation import EstimationMethod, Estimator, Observation, estimation_method
from milac_hw.radio._learning import Learned
from milac_hw.radio._models import Scene
from milac_hw.radio._operations import Operations
from milac_hw.radio._statistics import Statistics, Subspace, on_band
from milac_hw.radio._tying import tied_directions
from milac_hw.tuning._direct_tuner import DirectTuner
from milac_hw.tuning._goal import Goal
from milac_hw.tuning._response import passed_beams
from milac_hw.tuning._tuners import Expected, Search

_PERFECT_SNR = 1e9


@shown
@attrs.frozen(eq=False)
class Plan(Framing):
    """What the controller works out from a design: the subspace, the boards' models, and the length of training.

    Attributes:
        setup: The setup that it was made from, or None if it was made from a `Design`.
        seed: The seed of the user drop.
        subspace: The coordinates that the channel is estimated in.
        path_gains: Each user's β, (K,), as a ratio of power.
        models: Each board's model, by its name in `design.stages`.
        antennas: The array's S at the carrier, (M, M), or None for matched antennas.
        calibration: The calibration that gave the models, if one did.
        statistics: Those that `subspace` was made from. Where they are to be learned, both are white.
        tuner: A one-pass tuner to go on with, which was fitted for earlier statistics.
        repeats: How often each frame's pilots are sent. Learning does not repeat them.
        user_weights: With `precoding.robust`, σ/σ_k for each user, where σ_k² adds its estimation error to the noise.
        used_subcarriers: Which of the N subcarriers carry a signal, where a channel file leaves some empty.
        band_antennas: The array's S on each of several subcarriers, (N, M, M).
        kept: What the uplink's stages hold while these statistics last, but for the one that is set for each frame.
    """

    setup: Setup | None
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
    kept: Mapping[str, Kept] | None = attrs.field(default=None, kw_only=True)
    _recipe: Recipe | None = attrs.field(default=None, kw_only=True, alias="_recipe")

    @functools.cached_property
    def _made_from(self) -> Recipe:
        """A released program may have given the plan another setup."""
        if self._recipe is not None and self._recipe.setup is self.setup:
            return self._recipe
        return recipe_around(cast(Setup, self.setup), self.models, self._known, self.used_subcarriers)

    @functools.cached_property
    def design(self) -> Design:
        """The design that it was made from."""
        return self._made_from.design

    @property
    def scene(self) -> Scene:
        """What is known of the channel beside its statistics, for a run's advice."""
        return self._made_from.scene

    @property
    def routes(self) -> tuple[Route, Route]:  # type: ignore[override]
        """The stages that the uplink and the downlink pass, as in `Design.routes`."""
        return self.design.routes

    def knowing(self, statistics: Statistics, subspace: Subspace | None = None) -> "Plan":
        """The plan for other statistics, on the same boards.

        Args:
            statistics: What the controller now knows.
            subspace: Its coordinates. By default, the design's scheme and rank rule choose them.
        """
        design, route = self.design, self.routes[0]
        subspace, kept = subspace or subspace_for(design, statistics), None
        is_ours = statistics.origin is not None or design.learning_blocks
        statistics = on_band(statistics, self.band, design.frequency_hz)
        if is_ours and statistics.array is None:
            statistics = attrs.evolve(statistics, array=design.shape, spacing=design.spacing)
        if len(route.names) > 1 or (route.names and is_fixed(self.models[route.tuned])):
            kept = settle(self.models, route, self._goal, subspace, self.array)
            model, load, beams = seat(self.models, route, kept, self.array, uplink=True)
            beams = passed_beams(model.loaded(model.encoding.safe(), load)) if is_fixed(model) else beams
            if beams is not None and not beams.size:
                raise InputError("no pilot can reach the RF chains through these stages; add a receive_front_end")
            if beams is not None and beams.shape[1] < design.antennas:
                subspace = within(subspace, beams)
        if self.models and isinstance(design.frames, UserFunction):
            subspace = attrs.evolve(subspace, directions=own_directions(design.frames, statistics, design.chains))
        known = {
            "subspace": _tied(design, subspace),
            "path_gains": statistics.path_gains,
            "statistics": statistics,
            "kept": kept,
        }
        return attrs.evolve(self, **known).trained_with()  # type: ignore[arg-type]

    def trained_with(self, observation: Observation | None = None, loss: float = 1.0) -> "Plan":
        """The plan with the `repeats` and the `user_weights` that the design asks for.

        Args:
            observation: The combiner and the noise that the frames really have. By default they are ideal.
            loss: P_T over the power that the antennas radiate.
        """
        return _fitting_its_block(self._retrained(observation, loss))

    def _retrained(self, observation: Observation | None = None, loss: float = 1.0) -> "Plan":
        repeats, weights = self.design.training.repeats, None
        if isinstance(repeats, str) or self.design.downlink.robust:
            model = TrainingModel(self.design, self.subspace, self._known, observation, loss)
            repeats = model.best_repeats() if isinstance(repeats, str) else repeats
            weights = model.user_weights(repeats)
        return attrs.evolve(self, repeats=repeats, user_weights=weights)

    @functools.cached_property
    def array(self) -> Load:
        """What the antennas reflect and radiate."""
        return antenna_load(self.band, self.antennas, self.band_antennas)

    @functools.cached_property
    def band(self) -> Band:
        """The subcarriers. `band.offsets_hz`, (N,), holds their distances from the carrier."""
        return self.design.band

    @functools.cached_property
    def combs(self) -> Combs:
        """Which user sends on which subcarrier, in each symbol of a frame."""
        return Combs(self.band, self.design.users, self.repeats)

    @property
    def _known(self) -> Statistics:
        return self.statistics or Statistics(self.subspace.groups, self.path_gains)

    @functools.cached_property
    def delay_modes(self) -> list[Array]:
        """For each user, a root of its correlation across the used subcarriers."""
        return visible_modes(delay_profile(self.design, self.statistics), self.combs, self.snr, self.design.antennas)

    @functools.cached_property
    def _stretches(self) -> list[Stretch]:
        return stretches_for(self.design, self.statistics, self.combs)

    @functools.cached_property
    def estimate_snr(self) -> float:
        """The SNR at which pilots on one carrier would give as good an estimate as each subcarrier gets."""
        return estimate_snr(self.design, self._known, self.combs)

    @functools.cached_property
    def noise_w(self) -> float:
        """σ², the noise at each antenna and each user, in W."""
        return self.design.noise_w

    @functools.cached_property
    def transmit_w(self) -> float:
        """P_T, the downlink power, in W."""
        return self.design.transmit_w

    @functools.cached_property
    def regularisation(self) -> float:
        """λ = σ²K/P_T for R-ZF, and 0 otherwise."""
        return self.noise_w * self.design.streams / self.transmit_w if self.design.precoder.name == "rzf" else 0

    @property
    def snr(self) -> float:
        """The pilots' SNR, p·β·K/σ², as a ratio."""
        return self.design.snr

    @property
    def frame_snr(self) -> float:
        """The pilots' SNR once a frame's repeats are averaged."""
        return self.snr * self.repeats / self.combs.shifts

    @functools.cached_property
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
        return self.design.downlink.data_symbols or self.design.coherence_symbols - self.training_symbols

    @functools.cached_property
    def sending_share(self) -> float:
        """1 − T_u/T, the share of a block that training leaves."""
        return 1 - self.training_symbols / self.design.coherence_symbols

    @property
    def data_share(self) -> float:
        """That share without the cyclic prefix and the uplink, which turns a sum rate into an effective one."""
        return self.sending_share * self.band.efficiency * (1 - self.design.uplink.share)

    @functools.cached_property
    def _cost(self) -> Cost:
        return cost_of(self.loop, self.design, self.combs, lambda: self._stretches)

    @functools.cached_property
    def operations(self) -> Operations:
        """The host's operations in a block that trains and precodes, without the tuning, which each block counts.

        The digital figures are those of the same design without a front end.
        """
        symbols, share = self.design.coherence_symbols - self.training_symbols, self.design.uplink.share
        own = self._cost.by_step(1, 1, symbols * (1 - share), symbols * share)
        if not self.models:
            return Operations(*own[:3], *own[:2], 0, own[2])
        digital = as_digital(self).operations
        return Operations(*own[:3], digital.estimation, digital.beamforming, own[3], digital.normalisation)

    @property
    def latency_operations(self) -> int:
        """Those of `operations` that stand between the last pilot and the precoder: all but the work on each symbol."""
        return sum(self._cost.by_step(1, 1, 0))

    @property
    def _goal(self) -> Goal:
        design = self.design
        goal = Goal(self.noise_w, self.transmit_w, design.precoder, at_drive=design.downlink.power == "drive")
        each_s = design.clock.latency(Work(1, 0), 0.0).host_s
        goal = attrs.evolve(goal, band=self.band, operations_in_a_block=design.block_s / each_s if each_s else np.inf)
        return design.tuner.steer(goal, None, self._expected)

    def _expected(self) -> Expected:
        linear, profile = linear_estimator(self.design), delay_profile(self.design, self.statistics)
        gains = self.path_gains if self.user_weights is None else self.path_gains * self.user_weights**2
        return Expected(gains, _PERFECT_SNR if linear.reads_truth else self.estimate_snr, linear, profile, self.tuner)

    @functools.cached_property
    def loop(self) -> Loop:
        """What the devices are handed."""
        goal = self.design.tuner.steer(self._goal, self.models.get(self.routes[1].tuned), self._expected)
        antenna_noise, receiver_noise_w = uplink_noises(self.design.receivers, self.noise_w)
        known = self.snr, receiver_noise_w, self.array, antenna_noise, self.repeats, self.user_weights
        return Loop(self.subspace, self.models, goal, *known, self.routes, self.kept)

    @property
    def pilots(self) -> Array:
        """What the users send in each frame, in √W: (K, K), or (N, K, symbols). Repeats send it again."""
        return self.combs.pilots(self.snr, self.noise_w, self.path_gains)[0]

    def drawn_estimates(self, count: int) -> Array:
        """`count` perfect estimates, (count, …, dimension, K), of channels that are drawn from the statistics."""
        rng, size, parts = np.random.default_rng(0), (self.subspace.users, self.subspace.antennas), []
        for stretch in self._stretches:
            modes = stacked(list(stretch.modes))[:, stretch.core]
            draws = channels_and_noise(self.subspace.groups, rng, count * modes.shape[-1])[0]
            parts.append(np.einsum("knt,ctkm->ncmk", modes, draws.reshape(count, -1, *size)))
        channels = np.concatenate(parts) * np.sqrt(self.path_gains)
        return self.subspace.project(
            self.band.filled(channels).swapaxes(0, 1).reshape(count, *self.band.shape, *size[::-1])
        )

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
        known = self.calibration and self.calibration.boards.get(board)
        return known.ways if known else None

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
        self, observation: Observation | None = None, method: str | Callable[..., Any] | EstimationMethod | None = None
    ) -> Estimator | BandEstimator:
        """What turns a block's stacked frames Z into the estimate, (…, dimension, K).

        Args:
            observation: The combiner and the noise that the frames really have. By default they are ideal.
            method: An estimator, its name, or your own function. By default it is the design's.
        """
        found = estimation_method(method or self.design.estimator)
        if self.band.shape:
            known = self.subspace, self.path_gains, found, self.snr, self.noise_w, observation
            return BandEstimator(*known, self.combs, self._stretches)
        return Estimator(
            self.subspace, self.path_gains, found, self.frame_snr, self.noise_w / self.repeats, observation
        )

    def _view(self) -> View:
        subspace, known = self.subspace, "as designed" if self.calibration is None else "calibrated"
        lines = [
            ("System", f"{subspace.antennas} antennas, {self.chains} RF chains, {subspace.users} users"),
            ("Seed", str(self.seed)),
            ("Group ranks", brief([group.rank for group in subspace.groups])),
            ("Subspace", f"{subspace.scheme}, dimension {subspace.dimension}, {self.frames} frames"),
        ]
        for name, model in self.models.items():
            size = f"{model.topology.inputs} inputs, {model.topology.outputs} outputs"
            lines.append((f"Board {name}", f"{size}, {model.cell} cells, {known}"))
        return View(lines)


def _tied(design: Design, subspace: Subspace) -> Subspace:
    if not design.training.tie_frames or subspace.basis is None or subspace.listened.shape[1] <= design.chains:
        return subspace
    return attrs.evolve(subspace, directions=tied_directions(subspace.listened, design.chains))


def make_plan(setup: Setup | Design, seed: int = 1) -> Plan:
    """Work out the subspace and the training, and refuse training that does not fit the block.

    Args:
        setup: The setup or the design to plan. No instrument is opened.
        seed: The seed of a setup's user drop, 0 or more.

    Returns:
        All that the controller knows before the first block.
    """
    return plan_from(recipe_of(setup, seed, "make_plan"), seed)


def plan_from(recipe: Recipe, seed: int) -> Plan:
    design, told = recipe.design, recipe.design.statistics
    statistics = told.white() if isinstance(told, Learned) else told
    whole = (
        Subspace("global", statistics.groups, statistics.groups[0].basis)
        if design.stages
        else Subspace("digital", statistics.groups, None)
    )
    with speaking_for(design):
        fits_a_tuner(design)
        array, calibration = design.array or AntennaArray(), design.calibration if design.stages else None
        plan = Plan(
            recipe.setup,
            seed,
            _tied(design, whole),
            statistics.path_gains,
            design.models,
            array.scattering(design.frequency_hz),
            calibration,
            statistics,
            recipe.tuner,
            used_subcarriers=design.band.used,
            band_antennas=across_band(array, design.frequency_hz, design.band),
            _recipe=recipe,
        )
        return _fitting_its_block(plan) if design.learning_blocks else plan.knowing(statistics)


def with_design(plan: Plan, design: Design) -> Plan:
    """The same plan for a design that differs only in what the plan has not yet worked with."""
    return attrs.evolve(plan, _recipe=plan._made_from._replace(design=design))


def as_digital(plan: Plan) -> Plan:
    """The plan of a digital array that knows what this one knows. Its length of training is its own."""
    with naming_keys():
        design = plan.design.replace(front_end=None, tuner=Search())
    groups = plan._known.groups
    subspace = Subspace(
        "digital",
        tuple(own.above(design.training.rank_floor) for own in groups) if uses_floor(design) else groups,
        None,
    )
    return attrs.evolve(
        with_design(plan, design), subspace=subspace, models={}, calibration=None, kept=None
    )._retrained()


@functools.lru_cache(maxsize=1)
def smoothers_in(plan: Plan) -> list[Smoother]:
    return smoothers(plan.subspace.groups, plan._stretches, plan.combs, plan.snr)


def cost_in(plan: Plan) -> Cost:
    return plan._cost


def sounding_symbols(design: Design) -> int:
    return max(design.downlink.sounding_symbols // design.band.sounding_saving, 2 * design.users)


def _fitting_its_block(plan: Plan) -> Plan:
    design = plan.design
    if design.coherence_symbols - plan.training_symbols < plan.band.symbol_samples:
        remedy = "channel.rank_floor" if plan.repeats == 1 else "lower training.repeats"
        raise InputError(
            f"training takes {plan.training_symbols} {plan.band.unit}, which leaves no symbol of the block's "
            f"{design.coherence_symbols} for data; raise system.coherence_symbols or {remedy}"
        )
    if design.downlink.modulation != "none" and plan.data_symbols > MAX_SYMBOLS:
        raise InputError(
            f"a block's {plan.data_symbols} data symbols are over the limit of {MAX_SYMBOLS} for a burst; "
            "set downlink.data_symbols"
        )
    longest = max(
        plan.frame_symbols,
        sounding_symbols(design) * plan.band.symbol_samples,
        plan.data_symbols * (design.downlink.modulation != "none"),
    )
    if 16 * plan.chains * longest > MAX_ARRAY_BYTES:
        raise InputError(
            f"a burst of {longest} symbols on {plan.chains} chains is over the limit of {MAX_ARRAY_BYTES >> 30} GiB; "
            "lower downlink.sounding_symbols or downlink.data_symbols"
        )
    return plan


def radiated_beams(plan: Plan, drive: Array, sent: Mapping[tuple[str, int], Configuration]) -> Array:
    """What the antennas radiate by the boards' models, (M, streams), at the carrier."""
    return through_stages(stages_of(plan, sent), plan.array).forward(drive)
