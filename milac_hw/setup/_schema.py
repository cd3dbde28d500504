"""A whole setup, and the rules that hold between its keys."""

import math
from collections.abc import Mapping
from typing import Any

import attrs

from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError
from milac_hw._limits import MAX_BAND_BYTES
from milac_hw._parts import Part, documented
from milac_hw.files._objects import hold, refusal
from milac_hw.setup._hardware_sections import (
    WITHOUT_LINES,
    BoardSetup,
    EmulatorSetup,
    FirmwareSetup,
    PowerSetup,
    TwinSetup,
)
from milac_hw.setup._loop_sections import (
    ChannelSetup,
    DownlinkSetup,
    PrecodingSetup,
    SystemSetup,
    TimingSetup,
    TrainingSetup,
    UplinkSetup,
)

FORMAT_VERSION = 2


def _with_held_corrections(instruments: Mapping[str, Mapping[str, Any]]) -> Mapping[str, Mapping[str, Any]]:
    """Drivers check their options as they open, but an object must be copied as the setup is made."""
    tables, kind = dict(instruments), "analyzer correction"
    for role, table in instruments.items():
        if table.get("driver") == "nanovna" and "correction" in table:
            if why := refusal(correction := hold(table["correction"], kind), kind):
                raise InputError(f"instruments.{role}.correction {why}")
            tables[role] = {**table, "correction": correction}
    return tables


@shown
@attrs.frozen
class Setup:
    """A whole experiment, checked and frozen. `load_setup` makes one, and docs/setup.md explains every key.

    A key that was given an object in place of a file holds a copy of it, and prints as a label. The file's reader
    gives the object back, as in `load_calibration(setup.board.calibration)`.

    Attributes:
        system: The base station and its block.
        channel: Where the users are.
        training: Uplink pilots and estimation.
        precoding: The downlink precoder.
        downlink: What is sent through the precoder.
        board: The boards as they are designed.
        twin: The twin's hidden errors.
        emulator: The instruments of the virtual lab.
        instruments: Each role's driver and options.
        power: What the parts draw from the supply.
        firmware: What the board's firmware drives.
        timing: What takes time.
        uplink: The data that the users send.
        given: The keys that the user set, even to their defaults, as in "timing.clock".

    Example:
        >>> setup = load_setup("desk", {"training.snr_db": 10})
        >>> setup.system.antennas, make_design(setup).pilot_snr_db
        (4, 10.0)
    """

    system: SystemSetup = attrs.field(factory=SystemSetup)
    channel: ChannelSetup = attrs.field(factory=ChannelSetup)
    training: TrainingSetup = attrs.field(factory=TrainingSetup)
    precoding: PrecodingSetup = attrs.field(factory=PrecodingSetup)
    downlink: DownlinkSetup = attrs.field(factory=DownlinkSetup)
    board: BoardSetup = attrs.field(factory=BoardSetup)
    twin: TwinSetup = attrs.field(factory=TwinSetup)
    emulator: EmulatorSetup = attrs.field(factory=EmulatorSetup)
    instruments: Mapping[str, Mapping[str, Any]] = attrs.field(
        factory=dict, hash=False, converter=_with_held_corrections
    )
    power: PowerSetup = attrs.field(default=PowerSetup())
    firmware: FirmwareSetup = attrs.field(default=FirmwareSetup())
    timing: TimingSetup = attrs.field(default=TimingSetup())
    uplink: UplinkSetup = attrs.field(default=UplinkSetup())
    given: frozenset[str] = attrs.field(default=frozenset(), eq=False, kw_only=True)

    def __attrs_post_init__(self) -> None:
        faults = [fault for broken, fault in (*_loop_rules(self), *_band_rules(self), *_board_rules(self)) if broken]
        if faults:
            raise InputError("\n".join(faults))

    @property
    def backend(self) -> str:
        """The kind of bench: `system.backend`, or else "visa" where there are instruments and "twin" where not."""
        return self.system.backend or ("visa" if self.instruments else "twin")

    def _view(self) -> View:
        lines = [("System", f"{self.system.antennas} antennas, {self.system.users} users, back end {self.backend}")]
        for name in SECTIONS:
            if changed := chosen_in(self, name):
                lines.append((f"[{name}]", ", ".join(f"{key} = {brief(value)}" for key, value in changed.items())))
        lines += [(f"[instruments.{role}]", brief(table)) for role, table in self.instruments.items()]
        return View(lines, notes=["All other keys have their defaults."])


SECTIONS: dict[str, Any] = {
    field.name: field.type for field in attrs.fields(Setup) if field.name not in ("instruments", "given")
}
for _section in SECTIONS.values():
    if not issubclass(_section, Part):
        documented(_section)


def is_chosen(setup: Setup, dotted: str) -> bool:
    """Whether the user gave the key, or it has another value than its default."""
    section, name = dotted.split(".")
    default = attrs.fields_dict(SECTIONS[section])[name].default
    return dotted in setup.given or bool(getattr(getattr(setup, section), name) != default)


def chosen_in(setup: Setup, section: str) -> dict[str, Any]:
    values = attrs.asdict(getattr(setup, section), recurse=False)
    return {name: value for name, value in values.items() if is_chosen(setup, f"{section}.{name}")}


def _loop_rules(setup: Setup) -> list[tuple[object, str]]:
    system, channel, precoding = setup.system, setup.channel, setup.precoding
    counts = {
        count
        for count in (
            channel.groups,
            len(channel.angles_deg or ()),
            len(channel.group_sizes or ()),
            len(channel.elevations_deg or ()),
        )
        if count
    }
    paper = precoding.form == "paper"
    return [
        (
            (system.chains or 0) > system.antennas,
            f"system.chains = {system.chains} is more than the {system.antennas} antennas can use",
        ),
        (
            math.prod(system.shape) != system.antennas,
            f"system.array holds {math.prod(system.shape)} antennas, but system.antennas is {system.antennas}",
        ),
        (
            (channel.own or channel.model in ("iid", "measured"))
            and (setup.twin.angle_offset_deg or setup.twin.turn_deg_per_block),
            "twin.angle_offset_deg and twin.turn_deg_per_block need a channel.model that has angles",
        ),
        (
            channel.pick_users and {len(channel.pick_users), len(set(channel.pick_users))} != {system.users},
            f"channel.pick_users must list {system.users} different users",
        ),
        (
            channel.pick_antennas
            and {len(channel.pick_antennas), len(set(channel.pick_antennas))} != {system.antennas},
            f"channel.pick_antennas must list {system.antennas} different antennas",
        ),
        (
            channel.drop == "positions" and channel.angles_deg,
            'channel.drop = "positions" draws the groups\' angles, so it takes no channel.angles_deg',
        ),
        (
            len(counts) > 1,
            "channel.groups, angles_deg, elevations_deg and group_sizes disagree on the number of groups",
        ),
        (max(counts, default=0) > system.users, f"there are more groups than the {system.users} users"),
        (
            channel.group_sizes is not None and sum(channel.group_sizes) != system.users,
            f"channel.group_sizes must add up to the {system.users} users",
        ),
        (channel.model == "measured" and not channel.file, 'channel.model = "measured" needs channel.file'),
        (channel.model != "measured" and channel.file, 'channel.file is read only with channel.model = "measured"'),
        (
            channel.own and channel.speed_m_per_s is not None,
            "channel.speed_m_per_s is for modelled channels; a Channel of your own moves by its method during()",
        ),
        (channel.snapshot_period_s and not channel.file, "channel.snapshot_period_s needs a channel.file of snapshots"),
        (
            precoding.tuning != "direct" and precoding.tuner_file,
            'precoding.tuner_file is read only with precoding.tuning = "direct"',
        ),
        (
            setup.board.mixing != "full" and (precoding.tuning == "direct" or precoding.renew_digital),
            'precoding.tuning = "direct" and precoding.renew_digital need a digital matrix, so set board.mixing '
            '= "full"',
        ),
        (
            isinstance(system.noise_dbm, str) and system.noise_dbm != "thermal",
            f'system.noise_dbm must be a number or "thermal", not {system.noise_dbm!r}',
        ),
        (
            isinstance(setup.training.repeats, str) and setup.training.repeats != "auto",
            f'training.repeats must be a whole number or "auto", not {setup.training.repeats!r}',
        ),
        (
            precoding.tune_for == "rate" and setup.board.mixing != "full",
            'precoding.tune_for = "rate" needs a digital matrix, so set board.mixing = "full"',
        ),
        (
            precoding.tune_for == "span" and precoding.tuning == "direct",
            'a one-pass tuner always tunes for the rate, so precoding.tune_for = "span" needs precoding.tuning = '
            '"search"',
        ),
        (
            paper and precoding.renew_digital,
            'precoding.form = "paper" has no digital matrix for precoding.renew_digital to renew; use "passive"',
        ),
        (paper and setup.board.cell != "ideal", 'precoding.form = "paper" is active, so it needs ideal cells'),
        (paper and setup.backend != "twin", 'precoding.form = "paper" oscillates, so it runs only on the twin'),
        (
            paper and precoding.method not in ("rzf", "zf"),
            'the paper has a form for "rzf" and "zf" alone; use "passive"',
        ),
        (paper and system.antennas_file, 'precoding.form = "paper" assumes matched antennas; use "passive"'),
        (
            setup.training.estimator == "perfect" and setup.backend == "visa",
            'training.estimator = "perfect" needs the true channel, which only the twin knows; use "mmse" or "ls"',
        ),
    ]


def _band_rules(setup: Setup) -> list[tuple[object, str]]:
    system = setup.system
    if system.subcarriers == 1:
        return []
    return [
        (
            system.symbol_rate_hz > system.frequency_hz,
            "system.symbol_rate_hz is the bandwidth, which must not be above the carrier, system.frequency_hz",
        ),
        (
            (system.prefix_samples or 0) > system.subcarriers,
            f"system.prefix_samples must not be longer than the symbol, which has {system.subcarriers} samples",
        ),
        (
            setup.board.mixing != "full" and setup.training.scheme != "digital",
            'each subcarrier needs its own digital matrix, so set board.mixing = "full"',
        ),
        (
            setup.channel.subcarrier,
            "channel.subcarrier picks one of a file's subcarriers, so it needs system.subcarriers = 1",
        ),
        (
            16 * system.subcarriers * system.antennas * system.rf_chains > MAX_BAND_BYTES,
            f"{system.subcarriers} subcarriers are too many for {system.antennas} antennas and {system.rf_chains} "
            f"chains; set system.subcarriers to {MAX_BAND_BYTES // (16 * system.antennas * system.rf_chains)} or fewer",
        ),
    ]


def _board_rules(setup: Setup) -> list[tuple[object, str]]:
    board, twin = setup.board, setup.twin
    (low, high), (safe_low, safe_high) = board.bias_v, board.safe_bias_v
    dac_errors = twin.dac_gain_error or twin.dac_offset_error
    coded_errors = dac_errors or twin.stuck_cells or twin.dead_cells or twin.swapped_cells or twin.cell_table
    etched = board.layout != "point" or twin.layout
    return [
        (
            board.cell in ("varactor", "dtc") and 0 < math.tau * setup.system.frequency_hz * board.inductor_h < 1e-3,
            f"at system.frequency_hz = {setup.system.frequency_hz:g}, the cell's inductor is a short circuit; give the "
            "frequency in hertz, as in 2.4e9, and board.inductor_h in henries",
        ),
        (
            (etched or board.network) and not board.coded,
            'a layout or board.network needs cells with codes, such as board.cell = "varactor"',
        ),
        (twin.network and not board.coded, 'twin.network needs cells with codes; set twin.network = "" to go without'),
        (twin.network and twin.layout, "twin.network describes the copper already, so it takes no twin.layout"),
        (
            twin.network and (twin.etching_error or twin.trace_coupling),
            "twin.network holds the copper as it is, so set twin.etching_error and twin.trace_coupling to 0",
        ),
        (
            (twin.reversed_diodes or twin.missing_diodes or twin.shorted_diodes or twin.missing_inductors)
            and (board.cell != "varactor" or twin.cell_table or twin.calibration),
            'the twin\'s faulty diodes need board.cell = "varactor", and no twin.cell_table or twin.calibration',
        ),
        (
            twin.reversed_diodes and board.bias_ohm is None,
            "twin.reversed_diodes needs board.bias_ohm, which limits their forward current",
        ),
        (
            board.inductor_srf_hz and not board.inductor_h,
            "board.inductor_srf_hz needs an inductor, in board.inductor_h",
        ),
        (
            board.inductor_srf_hz and board.inductor_srf_hz <= setup.system.frequency_hz,
            "board.inductor_srf_hz must be above the carrier, since the inductor is a capacitor beyond it",
        ),
        (
            board.port_lines not in (None, "chirp")
            and (isinstance(board.port_lines, str) or min(board.port_lines or [-1]) < 0),
            'board.port_lines must be "chirp", or a list of lengths of 0 degrees or more',
        ),
        (
            board.topology == "subarrays" and board.cell != "phase-shifter",
            'board.topology = "subarrays" is for phase shifters; set board.cell = "phase-shifter"',
        ),
        (etched and board.network, "board.network describes the copper already, so it takes no layout"),
        (
            twin.layout and board.layout != "point",
            "twin.layout is for a board whose design has no board.layout; remove one of the two",
        ),
        (
            board.layout == "mesh" and board.topology != "full",
            "a mesh has cells of its own, so it takes no board.topology",
        ),
        (board.topology == "numbered" and not board.network, 'board.topology = "numbered" needs board.network'),
        (board.layout != "point" and board.diodes != 1, "a layout has cells of its own, so it takes no board.diodes"),
        (
            ((twin.etching_error and board.cell in WITHOUT_LINES) or twin.trace_coupling) and not etched,
            "twin.etching_error and twin.trace_coupling need a layout; set board.layout or twin.layout",
        ),
        (
            twin.stray_coupling_db is not None and etched,
            "on an etched board, use twin.trace_coupling in place of twin.stray_coupling_db",
        ),
        (board.cell == "ideal" and board.topology != "full", 'ideal cells need board.topology = "full"'),
        (board.cell == "ideal" and board.bits, 'ideal cells have no bits; use board.cell = "lossless" or a real cell'),
        (board.cell == "lossless" and board.bits and not board.range_s, "lossless cells with bits need board.range_s"),
        (board.cell not in ("ideal", "lossless") and board.range_s, "board.range_s is for ideal and lossless cells"),
        (
            (board.topology == "custom") != bool(board.cells),
            'board.topology = "custom" and board.cells go together; set both, or neither',
        ),
        (
            board.topology == "custom" and not board.coded,
            "a custom topology needs cells with codes; use real cells, or set board.range_s and board.bits",
        ),
        (
            (board.cell == "table") != bool(board.table),
            'board.cell = "table" and board.table go together; set both, or neither',
        ),
        (low >= high, "board.bias_v must rise from its first value to its second"),
        (
            board.cell == "varactor" and min(low, safe_low) < 0,
            "a varactor's bias below 0 V is forward bias; keep board.bias_v and board.safe_bias_v at 0 V or above",
        ),
        (low < safe_low or high > safe_high, f"board.bias_v leaves the safe limits of {safe_low:g} to {safe_high:g} V"),
        (board.capacitance_f[0] >= board.capacitance_f[1], "board.capacitance_f must rise"),
        (
            coded_errors and not board.coded,
            'the twin\'s DAC errors, cell faults and cell table need cells with codes, such as board.cell = "varactor"',
        ),
        (
            dac_errors and board.cell == "dtc",
            "a digitally tuned capacitor has no DAC; set twin.dac_gain_error and twin.dac_offset_error to 0",
        ),
        (
            (board.calibration or twin.calibration) and not board.coded,
            'only cells with codes have a calibration; remove it, or use real cells such as board.cell = "varactor"',
        ),
    ]


def check_setup(setup: object, function: str) -> None:
    if not isinstance(setup, Setup):
        raise InputError(f"{function} takes a Setup; pass it load_setup({setup!r})")
