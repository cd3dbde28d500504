"""All that the controller knows. It holds nothing of the twin."""

import contextlib
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from milac_hw._arrays import Array, dbm, watts
from milac_hw._display import View, shown
from milac_hw._errors import InputError, suggest
from milac_hw._functions import UserFunction
from milac_hw._limits import MAX_BAND_BYTES, MAX_SUBCARRIERS
from milac_hw._parts import Part, argument, typed
from milac_hw._words import naming_arguments, naming_keys, with_arguments
from milac_hw.boards._antennas import AntennaArray
from milac_hw.boards._bias import as_calibration, calibrated_model, to_calibrate
from milac_hw.boards._calibration import Calibration
from milac_hw.boards._front_end import FrontEnd, Route, as_front_end, named_stages, stages_in
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import Stage
from milac_hw.circuits._tuned_parts import USUAL_CARRIER_HZ
from milac_hw.control._clock import Clock, IdealClock, as_clock
from milac_hw.control._frames import EigenFrames, as_frames
from milac_hw.control._options import Downlink, PowerModel, Receivers, Training, Uplink, noise_power_w
from milac_hw.control._selection import ProportionalFair, Selection, as_selection
from milac_hw.files._objects import file_or_held
from milac_hw.files._statistics import check_statistics, load_statistics
from milac_hw.radio._band import Band, make_band
from milac_hw.radio._channel import Channel
from milac_hw.radio._delays import DelayProfile, exponential_profile
from milac_hw.radio._estimation import MMSE, EstimationMethod, estimation_method
from milac_hw.radio._fading import as_shape
from milac_hw.radio._learning import Learned
from milac_hw.radio._models import Waveform
from milac_hw.radio._precoding import PrecodingMethod, RegularisedZeroForcing, precoding_method
from milac_hw.radio._statistics import Statistics, measured_profile
from milac_hw.tuning._tuners import OnePass, PaperForm, Search, Tuner, as_tuner


def _as_statistics(value: Any) -> Statistics | Learned:
    if isinstance(value, Channel):
        raise InputError("the controller is not told the channel itself; pass channel.statistics")
    if not isinstance(value, Statistics | Learned):
        return load_statistics(file_or_held(value, "statistics"))
    if isinstance(value, Statistics):
        try:
            check_statistics(value)
        except InputError as error:
            raise InputError(f"statistics cannot be used, since {error}") from None
    return value


def _as_mask(value: Any) -> Array:
    if (mask := np.array(value)).dtype != bool or mask.ndim != 1 or not mask.any():
        raise InputError("used_subcarriers must hold True or False for each subcarrier, and one True at least")
    return mask


def _keyword(default: Any, doc: str, **limits: Any) -> Any:
    return argument(default, doc, kw_only=True, **limits)


@attrs.frozen(eq=False, slots=False, repr=False)
class Design(Part):
    """A base station as its controller knows it: its boards, its methods, and what it is told of the channel.

    It is frozen. `replace` gives a copy with some arguments changed, and `BaseStation` runs it on a bench.

    Example:
        >>> channel = OneRing(antennas=16, users=4)
        >>> design = Design(TunableBoard(inputs=4, outputs=16), channel.statistics, pilot_snr_db=10)
        >>> design.chains, design.replace(front_end=None).chains
        (4, 16)
    """

    front_end: Stage | FrontEnd | None = argument(
        None, "A board, a FrontEnd of several stages, or None for a digital array.", convert=as_front_end
    )
    statistics: Statistics | Learned = argument(
        None,
        "What the controller is told of the channel, such as channel.statistics or a file of them, or Learned(...)."
        " If unset, they are learned, with a user for each RF chain.",
        convert=_as_statistics,
    )
    frequency_hz: float = _keyword(
        None, "The carrier frequency. If unset, it is the boards', or else 1 GHz.", positive=True
    )
    transmit_dbm: float = _keyword(30.0, "The total downlink power, P_T.", low=-300, high=300)
    noise_dbm: float | str = _keyword(
        -80.0,
        'The noise power at each antenna and at each user, or "thermal" for that of the bandwidth and the '
        "noise figure.",
        low=-300,
        high=300,
    )
    pilot_snr_db: float = _keyword(
        0.0, "The pilot SNR at each antenna after despreading, p·β·K/σ².", low=-300, high=300
    )
    coherence_symbols: int = _keyword(1500, "The length of a block in symbols, T. With OFDM it counts samples.", low=1)
    symbol_rate_hz: float = _keyword(
        1e6, "The number of symbols per second, which is also the bandwidth.", positive=True
    )
    subcarriers: int = _keyword(
        1,
        "The number of OFDM subcarriers, N. They are evenly spaced across the bandwidth.",
        low=1,
        high=MAX_SUBCARRIERS,
    )
    prefix_samples: int | None = _keyword(
        None, "The length of the cyclic prefix. If unset, it is N/4 samples, or 4.7 µs if that is shorter.", low=0
    )
    used_subcarriers: Array | None = _keyword(
        None,
        "Which subcarriers carry a signal. If unset, all do that the statistics have a channel on.",
        convert=_as_mask,
    )
    array: AntennaArray | None = _keyword(None, "The antennas. If unset, they are matched, and as the statistics say.")
    receive_front_end: Stage | FrontEnd | None = _keyword(
        None,
        "The stages that the pilots pass. If unset, they are those of front_end. A digital array uses none.",
        convert=as_front_end,
    )
    calibration: Calibration | None = _keyword(
        None, "What calibrate returned, or its file. Its models replace the boards as designed.", convert=as_calibration
    )
    estimator: EstimationMethod = _keyword(
        MMSE, "The channel estimator: one of milac_hw.radio, its name, or your own function.", convert=estimation_method
    )
    precoder: PrecodingMethod = _keyword(
        RegularisedZeroForcing(),
        "The precoder: one of milac_hw.radio, its name, or your own function.",
        convert=precoding_method,
    )
    tuner: Tuner = _keyword(
        Search(),
        "What sets the board in each block: one of milac_hw.tuning, or your own function(board, aim).",
        convert=as_tuner,
    )
    frames: EigenFrames | UserFunction = _keyword(
        EigenFrames(),
        "What the frames listen to. Your own function(statistics, chains) returns their directions, (F, M, L).",
        convert=as_frames,
    )
    user_selection: Selection = _keyword(
        ProportionalFair(),
        'Who is served where there are more users than chains: "fair" for proportional fairness, "greedy" for the sum '
        'rate, "round-robin", or your own function(channel, mean_rates, most), which returns the users\' numbers.',
        convert=as_selection,
    )
    training: Training = _keyword(Training(), "The subspace, and the length of training.")
    downlink: Downlink = _keyword(Downlink(), "How the precoder is used, and what is sent through it.")
    uplink: Uplink = _keyword(Uplink(), "The data that the users send.")
    receivers: Receivers = _keyword(Receivers(), "Where the uplink's noise arises.")
    clock: Clock = _keyword(IdealClock(), "How long the host, the link and the boards take.", convert=as_clock)
    power: PowerModel = _keyword(PowerModel(), "What the parts draw from the supply.")
    # Whether its user knows it by the keys of a setup, which messages then name.
    _keyed: bool = attrs.field(default=False, kw_only=True, alias="_keyed")

    def _faults(self) -> Iterator[str]:
        given = (*stages_in(self.front_end), *stages_in(self.receive_front_end))
        if self.frequency_hz is None:
            stated = next((stage.frequency_hz for stage in given if stage.frequency_hz), USUAL_CARRIER_HZ)
            object.__setattr__(self, "frequency_hz", stated)
        if self.statistics is None:
            if self.front_end is None:
                yield "a digital array needs statistics, or Learned(antennas=…, users=…)"
            antennas, chains = self.array.antennas if self.array else given[-1].size[1], given[0].size[0]
            object.__setattr__(self, "statistics", Learned(antennas=antennas, users=chains))
        if isinstance(self.noise_dbm, str) and self.noise_dbm != "thermal":
            yield f'noise_dbm must be a number or "thermal", not {self.noise_dbm!r}'
        yield from self._size_faults()
        yield from self._method_faults()
        _ = self.models

    def _size_faults(self) -> Iterator[str]:
        antennas, users, chains, count = self.antennas, self.users, self.chains, self.subcarriers
        if self.array is not None and math.prod(self.array.shape) != antennas:
            yield f"array has {math.prod(self.array.shape)} antennas, but the statistics are for {antennas}"
        if chains > antennas:
            yield f"it has {chains} RF chains, which is more than its {antennas} antennas can use"
        if self._used is not None and len(self._used) != count:
            yield f"subcarriers is {count}, but the statistics or used_subcarriers are for {len(self._used)}"
        if self.band.relative_width(self.frequency_hz) > 1:
            yield "symbol_rate_hz is the bandwidth, which must not be above the carrier, frequency_hz"
        if self.band.prefix > count:
            yield f"prefix_samples must not be longer than the symbol, which has {count} samples"
        if count > (most := max(MAX_BAND_BYTES // (16 * antennas * max(chains * bool(self.stages), users)), 1)):
            yield f"{count} subcarriers are too many for {antennas} antennas and {chains} chains; take {most} or fewer"

    def _method_faults(self) -> Iterator[str]:
        models, mixes = [stage.model for stage in self.stages.values()], self.tuner.mixing == "full"
        if models and not mixes and (self.downlink.renew_digital or self.subcarriers > 1):
            yield 'a band and downlink.renew_digital need a digital matrix, so set tuner.mixing = "full"'
        if isinstance(self.tuner, PaperForm) and (
            not all(model.exact for model in models)
            or self.precoder.name not in ("rzf", "zf")
            or self.downlink.renew_digital
            or (self.array and self.array.network)
        ):
            yield "PaperForm needs ideal boards, R-ZF or ZF and matched antennas, and has no digital matrix to renew"
        if any(
            route.tuned != route.names[0] and self.stages[route.tuned].model.exact
            for route in self.routes
            if route.names
        ):
            yield "an IdealBoard that is set in every block must be the first stage; a LosslessBoard may stand anywhere"
        if self.training.tie_frames and self.chains < 2:
            yield "training.tie_frames needs two RF chains or more, since one cannot tell a phase from a channel"
        if isinstance(self.frames, UserFunction) and self.training.scheme == "virtual":
            yield 'training frames of your own show all groups together, so they need training.scheme = "global"'

    @property
    def antennas(self) -> int:
        """M, the number of antennas."""
        return math.prod(as_shape(self.statistics.antennas))

    @property
    def users(self) -> int:
        """K, the number of users."""
        return self.statistics.users

    @property
    def chains(self) -> int:
        """L, the number of RF chains: the first stage's inputs, or M for a digital array."""
        return self.stages[self.routes[1].names[0]].size[0] if self.stages else self.antennas

    @property
    def streams(self) -> int:
        """The most users that one precoder serves: K, or L if that is less."""
        return min(self.users, self.chains)

    @property
    def shape(self) -> tuple[int, int]:
        """The array's rows and columns."""
        if self.array is not None:
            return self.array.shape
        return getattr(self.statistics, "array", None) or as_shape(self.statistics.antennas)

    @property
    def spacing(self) -> float:
        """The distance between antennas, in wavelengths."""
        return self.array.spacing if self.array else getattr(self.statistics, "spacing", None) or AntennaArray().spacing

    @functools.cached_property
    def noise_w(self) -> float:
        """σ², in W."""
        return noise_power_w(self.noise_dbm, self.symbol_rate_hz, self.receivers.noise_figure_db)

    @functools.cached_property
    def transmit_w(self) -> float:
        """P_T, in W."""
        return watts(self.transmit_dbm)

    @property
    def snr(self) -> float:
        """The pilots' SNR, as a ratio."""
        return float(10 ** (self.pilot_snr_db / 10))

    @property
    def block_s(self) -> float:
        """The length of a block, in s."""
        return self.coherence_symbols / self.symbol_rate_hz

    @property
    def learning_blocks(self) -> int:
        """How many blocks the statistics are learned in, or 0 if they are told."""
        return self.statistics.blocks if isinstance(self.statistics, Learned) else 0

    @property
    def _used(self) -> Array | None:
        origin = getattr(self.statistics, "origin", None)
        return self.used_subcarriers if self.used_subcarriers is not None or origin is None else origin.used

    @functools.cached_property
    def band(self) -> Band:
        """The subcarriers. `band.offsets_hz`, (N,), holds their distances from the carrier."""
        return make_band(self.symbol_rate_hz, self.subcarriers, self.prefix_samples, self._used)

    @functools.cached_property
    def _named(self) -> tuple[dict[str, Stage], Route, Route]:
        return named_stages(self.front_end, self.receive_front_end, self.antennas, self.frequency_hz)

    @property
    def stages(self) -> Mapping[str, Stage]:
        """Each stage on this carrier, by the name that benches, calibrations and run files give it.

        The board that is set for each training frame is "main". Any other is named after its place: "stage_a",
        "stage_b" and so on in `front_end`, and "receive_a" and so on in `receive_front_end`.
        """
        return self._named[0]

    @property
    def routes(self) -> tuple[Route, Route]:
        """The `names` of the stages that the uplink and the downlink pass, and that of each one's `tuned` stage."""
        return self._named[1:]

    @functools.cached_property
    def models(self) -> Mapping[str, BoardKind]:
        """Each stage's model, by its name: as calibrated, or else as designed."""
        models = {name: stage.model for name, stage in self.stages.items()}
        if (calibration := self.calibration) is not None:
            models |= {
                name: calibrated_model(calibration, name, own) for name, own in to_calibrate(self.stages).items()
            }
        return models

    @property
    def settling_s(self) -> float:
        """The time that a change of setting takes: that of the slowest board."""
        return max((stage.settling_s for stage in self.stages.values()), default=0.0)

    def _view(self) -> View:
        known = "as designed" if self.calibration is None else "calibrated"
        parts = (
            "array",
            "tuner",
            "frames",
            "user_selection",
            "training",
            "downlink",
            "uplink",
            "receivers",
            "clock",
            "power",
        )
        return View(
            [
                ("System", f"{self.antennas} antennas, {self.chains} RF chains, {self.users} users"),
                ("Carrier", f"{self.frequency_hz / 1e6:g} MHz, with blocks of {self.block_s * 1e3:g} ms"),
                ("Subcarriers", f"{self.subcarriers}, across {self.symbol_rate_hz / 1e6:g} MHz"),
                (
                    "Levels",
                    f"P_T {self.transmit_dbm:g} dBm, noise {dbm(self.noise_w):.4g} dBm, pilots "
                    f"{self.pilot_snr_db:g} dB",
                ),
                *((f"Stage {name}", f"{stage!r}, {known}") for name, stage in self.stages.items()),
                ("Methods", f"estimator {self.estimator.name}, precoder {self.precoder.name}"),
                ("Statistics", getattr(self.statistics, "source", f"learned in {self.learning_blocks} blocks")),
                *((name, typed(getattr(self, name))) for name in parts if _is_changed(self, name)),
            ]
        )


shown(Design)


def _is_changed(design: Design, name: str) -> bool:
    return repr(getattr(design, name)) != repr(attrs.fields_dict(Design)[name].default)


def uplink_powers_w(design: Design, path_gains: Array) -> Array:
    """What each user sends its data with."""
    if design.uplink.transmit_dbm is None:
        return np.asarray(design.snr * design.noise_w / (path_gains * design.users))
    return np.full(design.users, watts(design.uplink.transmit_dbm))


def waveform_of(design: Design) -> Waveform:
    return Waveform(design.frequency_hz, attrs.evolve(design.band, used=None), design.block_s)


def conditions_of(design: Design) -> dict[str, Any]:
    """What a twin and its station must agree on, by the names of the arguments."""
    names = ("frequency_hz", "symbol_rate_hz", "subcarriers", "antennas", "users", "chains")
    found = {name: getattr(design, name) for name in names}
    found["noise_dbm"] = round(dbm(design.noise_w), 9)
    return found | {"prefix_samples": design.band.prefix, "stages": ", ".join(design.stages) or "none"}


def first_block(design: Design) -> int:
    """The channel's block that a run counts as its first: the one after all that its statistics have seen."""
    return design.statistics.blocks if isinstance(design.statistics, Learned) else design.statistics.blocks_seen


def delay_profile(design: Design, statistics: Statistics | None) -> DelayProfile:
    """That of the statistics, or else the one that the design assumes."""
    band = design.band
    return measured_profile(statistics, band) or exponential_profile(design.training.delay_spread_s, design.users, band)


def in_its_words(design: Design, text: str) -> str:
    return text if design._keyed else with_arguments(text)


def speaking_for(design: Design) -> contextlib.AbstractContextManager[None]:
    """Errors name what the design's user knows: keys, or arguments."""
    return naming_keys() if design._keyed else naming_arguments()


def named_stage(design: Design, name: str) -> Stage:
    if not design.stages:
        raise InputError("a digital array uses no board; choose another scheme, or a front end")
    if name not in design.stages:
        raise InputError(f"there is no board {name}; {suggest(name, design.stages)}")
    return design.stages[name]


def quickly_fitted(design: Design) -> Design:
    """For timing. A one-pass tuner takes the same time however well it is fitted, so one draw will do."""
    return design.replace(tuner=design.tuner.replace(draws=1)) if isinstance(design.tuner, OnePass) else design


def fits_a_tuner(design: Design) -> bool:
    """Whether it has a tuner that must be fitted. One that cannot set its board raises InputError."""
    route = design.routes[1]
    fits = bool(design.stages) and design.tuner.fits(design.models[route.tuned])
    if fits and route.tuned != route.names[0]:
        raise InputError("a one-pass tuner can set only the first stage; take the search")
    return fits
