"""Which keys have no effect in a setup, and what would give them one."""

from collections.abc import Iterator
from operator import attrgetter

import attrs

from milac_hw._remarks import Remark
from milac_hw.setup._hardware_sections import WITHOUT_LINES
from milac_hw.setup._schema import SECTIONS, Setup
from milac_hw.simulator._options import BOARD_ERRORS

_ANGLES = ("one-ring", "gaussian", "laplace")
_OUR_CELLS = (*WITHOUT_LINES, "switched")
_NEEDS_A_BOARD = 'a board, which training.scheme = "digital" leaves out'
_NEEDS_CODES = 'cells with codes, such as board.cell = "varactor"'
_NEEDS_A_CLOCK = 'timing.clock = "modelled" or "measured"'

# Each rule has the keys of one section, or "*" for all of them, whether they can act, and what they need.
Rule = tuple[str, str, object, str]


def _board_rules(setup: Setup) -> Iterator[Rule]:
    board, twin, cell = setup.board, setup.twin, setup.board.cell
    is_own, layout = cell not in _OUR_CELLS, twin.layout or board.layout
    yield "board", "*", setup.training.scheme != "digital", _NEEDS_A_BOARD
    yield "board", "options", is_own or cell == "switched", 'board.cell = "switched", or a kind of your own'
    if is_own:  # it may read any key
        return
    is_varactor, has_inductor = cell == "varactor", cell in ("varactor", "dtc", "table")
    yield "board", "cjo_f vj_v grading cp_f rs_ohm ls_h", is_varactor, 'board.cell = "varactor"'
    yield "board", "capacitance_f capacitor_q", cell == "dtc", 'board.cell = "dtc"'
    yield (
        "board",
        "inductor_h inductor_srf_hz blocking_f bias_ohm",
        has_inductor,
        'board.cell = "varactor", "dtc" or "table"',
    )
    yield (
        "board",
        "inductor_q",
        (has_inductor and board.inductor_h) or layout == "crossbar" or cell == "switched",
        "cells with an inductor",
    )
    yield "board", "bias_v safe_bias_v", cell in ("varactor", "table"), "cells that take a bias"
    yield "board", "pitch_m trace_ohm", layout == "crossbar", 'board.layout = "crossbar"'
    yield "board", "permittivity loss_tangent height_m", layout != "point", "a board.layout"
    yield "board", "diodes", board.network, "board.network"
    is_cascade = setup.precoding.architecture == "cascade"
    yield (
        "board",
        "stage_a_network stage_b_network",
        board.network and is_cascade,
        'board.network and precoding.architecture = "cascade"',
    )
    yield "board", "shifter_loss_db", cell == "phase-shifter", 'board.cell = "phase-shifter"'
    yield "board", "splitter_loss_db", cell in ("phase-shifter", "butler"), 'board.cell = "phase-shifter" or "butler"'
    yield "board", "selector_loss_db", cell == "butler", 'board.cell = "butler"'
    yield "board", "loss_weight", board.coded and cell not in ("butler", "switched"), _NEEDS_CODES
    is_timed = setup.timing.clock != "ideal" or twin.settling_constant_s or setup.backend != "twin"
    yield "board", "settling_s", is_timed, f"{_NEEDS_A_CLOCK}, or twin.settling_constant_s"


def _channel_rules(setup: Setup) -> Iterator[Rule]:
    channel, training = setup.channel, setup.training
    has_angles, is_drawn = channel.model in _ANGLES, not channel.own and channel.path_gain_db is None
    angles = 'a channel.model that has angles, such as "one-ring"'
    yield "channel", "angles_deg elevations_deg elevation_spread_deg drop", has_angles, angles
    has_heights = setup.system.shape[0] > 1 or channel.elevations_deg
    yield "channel", "elevation_spread_deg", has_heights, "a planar system.array, or channel.elevations_deg"
    # A drop scatters a group's other users about its first.
    groups = channel.groups or len(channel.group_sizes or ()) or 2
    yield "channel", "spread_deg", has_angles or (is_drawn and setup.system.users > groups), angles
    yield "channel", "spacing", channel.model != "iid", angles
    yield "channel", "variable axes subcarrier pick_users pick_antennas", channel.file, "channel.file"
    yield "channel", "delay_spread_s", setup.system.subcarriers > 1, "system.subcarriers above 1"
    yield "training", "statistics", not training.statistics_file, "a run without training.statistics_file"
    yield "training", "learning_blocks", training.learns, 'training.statistics = "learned"'


def _loop_rules(setup: Setup) -> Iterator[Rule]:
    system, precoding, clock = setup.system, setup.precoding, setup.timing.clock
    has_board, has_lnas = setup.training.scheme != "digital", system.uplink_noise == "lnas"
    yield "system", "chains", has_board, _NEEDS_A_BOARD
    yield "system", "prefix_samples", system.subcarriers > 1, "system.subcarriers above 1"
    yield "system", "lna_noise_figure_db lna_gain_db", has_lnas, 'system.uplink_noise = "lnas"'
    yield (
        "system",
        "noise_figure_db",
        has_lnas or system.noise_dbm == "thermal",
        'system.noise_dbm = "thermal", or system.uplink_noise = "lnas"',
    )
    yield "training", "frames", has_board, _NEEDS_A_BOARD
    of_boards = "architecture form sign stage_ports tuning tuner_file tuner_draws renew_digital hold_blocks tune_for"
    yield "precoding", of_boards, has_board, _NEEDS_A_BOARD
    yield "precoding", "power", has_board or system.antennas_file, _NEEDS_A_BOARD
    yield "precoding", "sign", precoding.form == "paper", 'precoding.form = "paper"'
    yield "precoding", "stage_ports", precoding.architecture == "cascade", 'precoding.architecture = "cascade"'
    is_direct = precoding.tuning == "direct"
    yield "precoding", "tuning tuner_file tuner_draws", setup.board.coded or not is_direct, _NEEDS_CODES
    yield (
        "precoding",
        "tuner_draws",
        is_direct and not precoding.tuner_file,
        'precoding.tuning = "direct", without precoding.tuner_file',
    )
    is_estimated = setup.training.estimator != "perfect"
    yield "precoding", "robust", is_estimated, 'an estimate with errors, which training.estimator = "perfect" lacks'
    yield "precoding", "robust", precoding.method not in ("zf", "matched"), "a precoding.method that knows the noise"
    hears_pilots = is_estimated or setup.training.learns or setup.training.tracking_share or setup.uplink.share
    needs_pilots = 'another training.estimator than "perfect", which ignores the pilots'
    yield "training", "snr_db", hears_pilots, needs_pilots
    yield "system", "receiver_noise_dbm lna_noise_figure_db lna_gain_db", hears_pilots, needs_pilots
    yield "system", "noise_figure_db", hears_pilots or system.noise_dbm == "thermal", needs_pilots
    yield "twin", "adc_headroom_db receiver_noise_dbm", hears_pilots, needs_pilots
    chains = system.rf_chains if has_board else system.antennas
    yield "precoding", "user_selection", system.users > chains, "more system.users than RF chains"
    yield "uplink", "transmit_dbm", setup.uplink.share, "an uplink.share above 0"
    yield "downlink", "data_symbols", setup.downlink.modulation != "none", "a downlink.modulation"
    yield "timing", "extra_delay_s", clock != "ideal", _NEEDS_A_CLOCK
    yield "timing", "operations_per_s link_bits_per_s", clock == "modelled", 'timing.clock = "modelled"'
    yield "timing", "link_bits_per_s", has_board, _NEEDS_A_BOARD
    yield "power", "amplifiers amplifier_gain_db cell_w", has_board, _NEEDS_A_BOARD
    yield "power", "amplifier_gain_db", setup.power.amplifiers == "behind", 'power.amplifiers = "behind"'
    distorts = setup.board.cell in ("varactor", "switched") or setup.board.cell not in _OUR_CELLS
    yield "power", "amplifier_gain_db", distorts, 'cells whose linear range is known, such as board.cell = "varactor"'
    yield "power", "lna_w", system.uplink_noise != "antennas", 'system.uplink_noise = "receivers" or "lnas"'


def _twin_rules(setup: Setup) -> Iterator[Rule]:
    twin = setup.twin
    yield "twin", "*", setup.backend != "visa", "the twin; real instruments have their own errors"
    of_boards = " ".join(name for name in BOARD_ERRORS if not name.startswith("chain"))
    yield "twin", of_boards, setup.training.scheme != "digital", _NEEDS_A_BOARD
    yield "twin", "adc_headroom_db", twin.adc_bits, "twin.adc_bits"
    yield "twin", "dac_headroom_db", twin.dac_bits, "twin.dac_bits"


def _needs(setup: Setup) -> dict[str, str]:
    """What each key that cannot act lacks. The first rule that it breaks says so."""
    found: dict[str, str] = {}
    for rules in (_board_rules, _channel_rules, _loop_rules, _twin_rules):
        for section, names, acts, needed in rules(setup):
            if not acts:
                keys = attrs.fields_dict(SECTIONS[section]) if names == "*" else names.split()
                found = {f"{section}.{name}": needed for name in keys} | found
    return found


def _is_switched_off(setup: Setup, key: str) -> bool:
    """A default such as 0, false or "point" asks for nothing."""
    section, name = key.split(".")
    value = attrgetter(key)(setup)
    return value == attrs.fields_dict(SECTIONS[section])[name].default and (not value or isinstance(value, str))


def unused_keys(setup: Setup) -> dict[str, Remark]:
    """Of the keys that the user gave."""
    needs = _needs(setup) if setup.given else {}
    return {
        key: Remark("unused-key", f"{key} has no effect in this setup; it needs {needs[key]}")
        for key in sorted(setup.given & needs.keys())
        if not _is_switched_off(setup, key)
    }
