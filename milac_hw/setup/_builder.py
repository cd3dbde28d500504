"""The one place that turns a setup's keys into a `Design`."""

from collections.abc import Mapping
from typing import Any, cast

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InputError
from milac_hw._functions import Named, UserFunction
from milac_hw._parts import part_from
from milac_hw._random import check_seed
from milac_hw._words import naming_keys
from milac_hw.boards._antennas import AntennaArray
from milac_hw.boards._bias import calibrated_model, to_calibrate
from milac_hw.boards._calibration import load_calibration
from milac_hw.boards._front_end import FrontEnd
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._stage import IdealBoard, Stage
from milac_hw.control._clock import CLOCKS
from milac_hw.control._design import Design
from milac_hw.control._options import Downlink, PowerModel, Receivers, Training, Uplink
from milac_hw.control._stored import named_methods
from milac_hw.control._subspace import subspace_for
from milac_hw.files._statistics import load_statistics
from milac_hw.radio._learning import Learned
from milac_hw.radio._samples import TRUE_FLOOR
from milac_hw.radio._statistics import Statistics
from milac_hw.setup._boards import stage_around, stage_of
from milac_hw.setup._channels import channel_of, waveform_in
from milac_hw.setup._schema import Setup, check_setup, is_chosen
from milac_hw.tuning._objective import TUNERS
from milac_hw.tuning._tuners import OnePass, OwnTuner, PaperForm, Search, Tuner


def _unless_chosen(setup: Setup, part: Any, *keys: str) -> dict[str, Any]:
    """The part's own default for the first key, by which a comparison knows that it may fill in its conditions."""
    name = keys[0].partition(".")[2]
    return {} if any(is_chosen(setup, key) for key in keys) else {name: attrs.fields_dict(part)[name].default}


def _tuner(setup: Setup, *, load: bool) -> Tuner:
    keys, shared = setup.precoding, {"mixing": setup.board.mixing, "loss_weight": setup.board.loss_weight}
    shared |= _unless_chosen(setup, Search, "precoding.tune_for")
    if keys.tuning == "direct":
        return part_from(OnePass, keys, **shared, draws=keys.tuner_draws, fitted=keys.tuner_file if load else None)
    if keys.tuning == "search":
        return part_from(PaperForm if keys.form == "paper" else Search, keys, **shared)
    if isinstance(keys.tuning, Named) and isinstance(given := keys.tuning.load(), Tuner):
        return given
    function = UserFunction.loaded(TUNERS, keys.tuning) if load else UserFunction(TUNERS, keys.tuning)
    return part_from(OwnTuner, keys, **shared, function=function)


def _design(setup: Setup, statistics: Statistics | Learned, *, load: bool = False, **others: Any) -> Design:
    """Unless it is to `load` them, it reads none of the setup's files and imports none of its functions."""
    system, training, channel, twin = setup.system, setup.training, setup.channel, setup.twin
    methods: dict[str, Any] = {
        "estimator": training.estimator,
        "precoder": setup.precoding.method,
        "frames": training.frames,
    }
    methods |= {"user_selection": setup.precoding.user_selection}
    if not load:
        methods = named_methods(**methods)
    scheme, rank_rule = "auto" if training.scheme == "digital" else training.scheme, channel.rank_rule
    if training.statistics_file is not None:
        rank_rule = rank_rule or "auto"
    subspace: dict[str, Any] = {"scheme": scheme, "rank_floor": channel.rank_floor, "rank_rule": rank_rule}
    subspace |= {"tie_frames": twin.user_clock_ppm is not None if training.tie_frames is None else training.tie_frames}
    subspace |= _unless_chosen(setup, Training, "training.repeats")
    bits = {"dac_bits": setup.power.dac_bits or twin.dac_bits, "adc_bits": setup.power.adc_bits or twin.adc_bits}
    used = {name: getattr(setup.precoding, name) for name in ("power", "robust", "renew_digital", "hold_blocks")}
    used |= _unless_chosen(setup, Downlink, "precoding.robust") | _unless_chosen(
        setup, Downlink, "precoding.renew_digital"
    )
    methods |= {} if is_chosen(setup, "precoding.method") else {"precoder": attrs.fields(Design).precoder.default}
    parts = {
        "statistics": statistics,
        "pilot_snr_db": training.snr_db,
        "array": AntennaArray(system.array or system.antennas, channel.spacing),
        "tuner": _tuner(setup, load=load),
        "training": part_from(Training, training, **subspace, delay_spread_s=channel.delay_spread_s),
        "downlink": part_from(Downlink, setup.downlink, **used),
        "uplink": part_from(Uplink, setup.uplink),
        "receivers": system.receivers.replace(**_unless_chosen(setup, Receivers, "system.uplink_noise")),
        "clock": part_from(CLOCKS[setup.timing.clock], setup.timing),
        "power": part_from(PowerModel, setup.power, **bits),
    }
    parts |= _unless_chosen(setup, Design, "timing.clock", "timing.operations_per_s")
    return part_from(Design, system, **parts | methods | others, _keyed=True)


def _to_learn(setup: Setup, gains: Array | None = None) -> Learned:
    guess: dict[str, Any] = {} if gains is None else {"path_gain_db": 10 * np.log10(gains)}
    system = setup.system
    return Learned(
        antennas=system.array or system.antennas, users=system.users, blocks=setup.training.learning_blocks, **guess
    )


def _saved(setup: Setup, path: str) -> Statistics:
    found, system = load_statistics(path), setup.system
    if (found.antennas, found.users) != (system.antennas, system.users):
        raise InputError(
            f"{path} is for {found.antennas} antennas and {found.users} users, "
            f"not {system.antennas} and {system.users}; learn the statistics again for this system"
        )
    return found


def _told(setup: Setup, seed: int) -> tuple[Statistics | Learned, Array | None]:
    """What the controller is told of the channel, and the subcarriers that have one."""
    channel = channel_of(setup, seed)
    if setup.training.statistics_file is not None:
        return _saved(setup, setup.training.statistics_file), channel.used
    if setup.training.learns:
        return _to_learn(setup, channel.stated_gains), channel.used
    return channel.told(waveform_in(setup), min(setup.channel.rank_floor, TRUE_FLOOR)), channel.used


def _stage_ports(setup: Setup) -> int:
    """As many as the subspace has dimensions, in either half of a file of snapshots."""
    system = setup.system
    if setup.precoding.stage_ports or setup.training.learns or setup.channel.drop == "positions":
        return setup.precoding.stage_ports or system.antennas
    (statistics, used), board = _told(setup, 0), IdealBoard(system.rf_chains, system.antennas)
    design = _design(setup, statistics, front_end=board, used_subcarriers=used)
    origin = getattr(statistics, "origin", None)
    halves = [cast(Statistics, statistics), *([origin.later] if origin and origin.later else [])]
    return max(subspace_for(design, own).dimension for own in halves)


def _front_ends(stages: Mapping[str, Stage]) -> dict[str, Any]:
    if "stage_a" not in stages:
        return {"front_end": stages.get("main")}
    return {"front_end": FrontEnd([stages["stage_a"], stages["stage_b"]]), "receive_front_end": stages["main"]}


def stages_in_setup(setup: Setup) -> dict[str, Stage]:
    """The boards that the loop needs, by name."""
    if setup.training.scheme == "digital":
        return {}
    chains, antennas = setup.system.rf_chains, setup.system.antennas
    sizes = {"main": (chains, antennas)}
    with naming_keys():
        if setup.precoding.architecture == "cascade":
            if setup.board.topology == "custom":
                raise InputError('board.cells describes one board, so it needs precoding.architecture = "single"')
            sizes |= {"stage_a": (chains, ports := _stage_ports(setup)), "stage_b": (ports, antennas)}
        return {name: stage_of(setup, *size, name) for name, size in sizes.items()}


def _hardware(setup: Setup) -> dict[str, Any]:
    system = setup.system
    network: Any = system.antennas_file
    array = AntennaArray(system.array or system.antennas, setup.channel.spacing, network)
    return _front_ends(stages_in_setup(setup)) | {"array": array}


def hardware_design(setup: Setup) -> Design:
    """All that a bench needs. It has no calibration, and stands in for the statistics with some to be learned."""
    with naming_keys():
        return _design(setup, _to_learn(setup), **_hardware(setup))


def make_design(setup: Setup, seed: int = 1) -> Design:
    """The design behind a setup. With `open_bench(setup, seed)`, a `BaseStation` of it gives what `run_setup` gives.

    Args:
        setup: Its keys. No instrument is opened.
        seed: The seed of the user drop, 0 or more.
    """
    check_setup(setup, "make_design")
    check_seed(seed)
    with naming_keys():
        parts, path = _hardware(setup), setup.board.calibration
        if path is not None and parts["front_end"] is not None:
            parts["calibration"] = load_calibration(path)
        statistics, used = _told(setup, seed)
        design = _design(setup, statistics, load=True, used_subcarriers=used, **parts)
        for name in to_calibrate(design.stages) if design.calibration else ():
            calibrated_model(parts["calibration"], name, design.stages[name], setup.instruments.get(name))
        return design


def design_around(
    setup: Setup, models: Mapping[str, BoardKind], statistics: Statistics | None, used: Array | None
) -> Design:
    """For models and statistics that are known already, as a run file's are."""
    with naming_keys():
        stages = _front_ends({name: stage_around(setup, model) for name, model in models.items()})
        told = _to_learn(setup) if setup.training.learns or statistics is None else statistics
        return _design(setup, told, used_subcarriers=used, **stages)


def first_block_of(setup: Setup) -> int:
    """As `first_block` of its design, without drawing its boards."""
    if (path := setup.training.statistics_file) is not None:
        return _saved(setup, path).blocks_seen
    return setup.training.learning_blocks * setup.training.learns
