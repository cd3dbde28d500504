"""Putting the twin together."""

import functools
import math
import typing
from typing import Any, cast

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw._parts import kind_of
from milac_hw._random import Purpose, check_seed, generator
from milac_hw.boards._bias import imitated_model, to_calibrate
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._fixed import is_fixed
from milac_hw.boards._specimen import DIODE_FAULTS, Flaws
from milac_hw.boards._stage import Stage, TunableBoard
from milac_hw.circuits._tuned_parts import Varactor
from milac_hw.control._design import Design, conditions_of, speaking_for, waveform_of
from milac_hw.devices._bench import SIGNAL_ROLES, Bench
from milac_hw.devices._board import BoardInfo
from milac_hw.devices._capabilities import Probe
from milac_hw.radio._channel import Channel, ScaledChannel
from milac_hw.radio._models import ChannelModel, Turning, one_for_each
from milac_hw.radio._recordings import as_model
from milac_hw.radio._signals import ChainResponse
from milac_hw.simulator._air import Air
from milac_hw.simulator._board import TwinBoard
from milac_hw.simulator._converters import Converters
from milac_hw.simulator._crystals import Crystals
from milac_hw.simulator._instruments import Path, TwinAnalyzer, TwinReceiver, TwinSource
from milac_hw.simulator._options import ErrorSizes, HiddenErrors, VirtualInstruments, changes_boards
from milac_hw.simulator._switch import SwitchNetwork, TwinSwitch

SLOTS = 16_385
_CELL_FAULTS = ("stuck_cells", "dead_cells", "swapped_cells", *DIODE_FAULTS)
_OF_THE_CHANNEL = ("seed", "angle_offset_deg", "turn_deg_per_block", "path_gain_offset_db", "array_phase_deg")
_PORT_FLAWS = ("line_loss_db", "line_phase_deg", "connector_return_loss_db")


class World:
    """One simulated base station, with its users and its analyzers. Only the twin and the virtual lab hold it."""

    def __init__(
        self, design: Design, channel: Channel, seed: int, hidden: HiddenErrors, wanted: VirtualInstruments
    ) -> None:
        check_seed(seed)
        self.design, self.channel, self.hidden, self.wanted = design, as_model(channel), hidden, wanted
        self.twin_for = functools.partial(_flawless_twin, self.channel, seed, hidden)
        error_seed, users, chains = seed if hidden.seed is None else hidden.seed, design.users, design.chains
        self.stages, imitated = _true_stages(design, hidden), hidden.calibration
        coded = (name for name, stage in to_calibrate(self.stages).items() if stage.encoding.max_code is not None)
        self._faulty = next(coded, None)
        if self._faulty is None and self.stages and (asked := [own for own in _CELL_FAULTS if getattr(hidden, own)]):
            raise InputError(f"twin.{asked[0]} needs a board whose cells take codes")
        self.boards: dict[str, TwinBoard] = {}
        every: dict[str, TwinBoard] = {}
        for name, stage in self.stages.items():
            # The twin may be sent the paper's unstable form, which hardware must refuse.
            info = attrs.evolve(BoardInfo.of(model := stage.model, SLOTS, stage.range_s), stable_only=False)
            identity = f"milac-hw,twin board,{name}-{error_seed}"
            if imitated is not None and name in to_calibrate(self.stages):
                model, identity = imitated_model(imitated, name, stage), imitated.boards[name].identity
            every[name] = TwinBoard(identity, info, model.build(self._flaws(name, error_seed)), design.subcarriers)
            self.boards |= {} if is_fixed(model) else {name: every[name]}
        uplink, downlink = (_chain_errors(hidden, error_seed, direction, chains) for direction in (0, 1))
        if imitated is not None:
            uplink, downlink = uplink or imitated.uplink_chains, downlink or imitated.downlink_chains
        if hidden.receiver_noise_dbm is not None:
            design = design.replace(receivers=design.receivers.replace(noise_dbm=hidden.receiver_noise_dbm))
        self.scene = self.channel.scene(waveform_of(design))._replace(simulated=True, made_for=conditions_of(design))
        truth = true_channel(self.channel, design, hidden, error_seed)
        self.air = Air(design, truth, self.channel.used, self.scene, seed, every, (uplink, downlink))
        if hidden.user_clock_ppm is not None:
            rng = generator(error_seed, Purpose.CRYSTALS, 0)
            self.air.add_crystals(Crystals(users, hidden.user_clock_ppm, design.frequency_hz, rng), seed)
        self.uplink_receiver = TwinReceiver(chains, hidden.adc_bits, hidden.adc_headroom_db)
        self.downlink_receiver = TwinReceiver(users)
        self.uplink_source = TwinSource(users, [(self.air.uplink, self.uplink_receiver)])
        paths: list[Path] = [(self.air.to_users, self.downlink_receiver), (self.air.loopback, self.uplink_receiver)]
        self.probe: Probe = self.air
        if hidden.dac_bits is not None:
            self.probe = converters = Converters(self.air, self.air.band, hidden.dac_bits, hidden.dac_headroom_db)
            paths = [(converters.before(path), receiver) for path, receiver in paths]
        self.downlink_source = TwinSource(chains, paths)
        self.switch_networks: dict[str, SwitchNetwork] = {}
        self.switches: dict[str, TwinSwitch] = {}
        self.analyzers: dict[str, TwinAnalyzer] = {}
        for index, name in enumerate(self.boards):
            self._add_analyzer(name, generator(seed, Purpose.ANALYZER_NOISE, index), error_seed)

    def _add_analyzer(self, name: str, noise: np.random.Generator, error_seed: int) -> None:
        """It has a port for each of its board's, unless a switch with errors stands between them."""
        board, wanted = self.boards[name], self.wanted
        ports = board.info.topology.ports
        users = self.design.users if (wanted.signals, wanted.cables) == ("analyzer", "switched") else 0
        behind_switch = min(wanted.analyzer_ports or 2, ports)
        if self.hidden.has_switch and behind_switch < ports + users:
            rng = generator(error_seed, Purpose.SWITCH_ERRORS, list(self.stages).index(name))
            network = self.switch_networks[name] = SwitchNetwork(
                self.hidden, rng, board, self.air, behind_switch, users
            )
            switch = self.switches[name] = TwinSwitch(network)
            self.analyzers[name] = TwinAnalyzer(switch.scattering, behind_switch, self.hidden.analyzer_noise_db, noise)
        else:
            self.analyzers[name] = TwinAnalyzer(board.scattering, ports, self.hidden.analyzer_noise_db, noise)

    def _flaws(self, name: str, seed: int) -> Flaws:
        hidden, stage = self.hidden, self.stages[name]
        names = [own for own in attrs.fields_dict(Flaws) if hasattr(hidden, own) and own != "seed"]
        if is_fixed(stage.model) or name not in to_calibrate(self.stages):
            return Flaws(
                seed=seed, index=list(self.stages).index(name), **{own: getattr(hidden, own) for own in _PORT_FLAWS}
            )
        sizes = {own: getattr(hidden, own) for own in names}
        if name != self._faulty:
            sizes |= dict.fromkeys(_CELL_FAULTS, 0)
        elif any(sizes[own] for own in DIODE_FAULTS):
            _check_diodes(stage, hidden)
        unsettled = math.exp(-stage.settling_s / hidden.settling_constant_s) if hidden.settling_constant_s else 0.0
        cell = hidden.cell and hidden.cell.on_board(self.design.frequency_hz)
        return Flaws(seed=seed, index=list(self.stages).index(name), unsettled=unsettled, cell_table=cell, **sizes)

    def instruments(self) -> dict[str, Any]:
        """As the arguments of a `Bench`."""
        roles = {role: getattr(self, role) for role in (*SIGNAL_ROLES, "probe", "scene", "twin_for")}
        return (
            roles
            | {name: dict(getattr(self, name)) for name in ("boards", "analyzers", "switches")}
            | {"channel_emulator": self.air}
        )


def _flawless_twin(channel: Channel, seed: int, hidden: HiddenErrors, design: Design) -> Bench:
    errors = HiddenErrors(**{name: getattr(hidden, name) for name in _OF_THE_CHANNEL})
    return Bench(seed, **World(design, channel, seed, errors, VirtualInstruments()).instruments())


def _check_diodes(stage: Stage, hidden: HiddenErrors) -> None:
    law = hidden.cell or getattr(stage, "cell", None)
    if not isinstance(law, Varactor) or hidden.calibration is not None:
        raise InputError("faulty diodes need a board of varactors, as designed")
    if hidden.reversed_diodes and law.bias_ohm is None:
        raise InputError("reversed_diodes needs the varactor's bias_ohm, which limits their forward current")


def true_channel(channel: ChannelModel, design: Design, hidden: ErrorSizes, seed: int) -> Channel:
    """`seed` is that of the hidden errors."""
    offsets = 10 ** (one_for_each("twin.path_gain_offset_db", hidden.path_gain_offset_db, design.users, "users") / 10)
    if channel.size != (design.antennas, design.users):
        raise InputError(
            f"the channel has {channel.size[0]} antennas and {channel.size[1]} users, but the design has "
            f"{design.antennas} and {design.users}"
        )
    truth = channel.played(waveform_of(design), offsets, Turning(hidden.angle_offset_deg, hidden.turn_deg_per_block))
    if (
        channel.scene(waveform_of(design)).recorded
        and (count := math.prod(truth.at(0).shape[:-2])) != design.subcarriers
    ):
        raise InputError(f"the channel has {count} subcarriers, but system.subcarriers is {design.subcarriers}")
    if not hidden.array_phase_deg:
        return truth
    draws = generator(seed, Purpose.ARRAY_ERRORS).standard_normal(design.antennas)
    return ScaledChannel(truth, np.exp(1j * math.radians(hidden.array_phase_deg) * draws)[:, None])


def _true_stages(design: Design, hidden: HiddenErrors) -> dict[str, Stage]:
    """The boards as they are drawn, but on the copper that only the twin knows."""
    stages = dict(design.stages)
    tunable = {name: stage for name, stage in stages.items() if isinstance(stage, TunableBoard)}
    if hidden.layout is not None:
        stages |= {name: stage.replace(layout=hidden.layout, diodes=1) for name, stage in tunable.items()}
    if hidden.network is not None and (name := design.routes[0].tuned) in tunable:
        drawn, changes = cast(CellBoard, tunable[name].model), {"layout": hidden.network}
        if drawn.topology.kind == "numbered":
            changes |= {"topology": "numbered", "diodes": np.bincount(drawn.lines_of_cells).tolist()}  # type: ignore[dict-item]
        try:
            stages[name] = tunable[name].replace(**changes)
        except InputError as error:
            error.add_note('that file is twin.network; set twin.network = "" to give the twin the copper of the design')
            raise
    return stages


def _chain_errors(twin: ErrorSizes, seed: int, direction: int, chains: int) -> ChainResponse | None:
    if not (twin.chain_gain_db or twin.chain_phase_deg or twin.chain_delay_s):
        return None
    gain, phase, delay = generator(seed, Purpose.CHAIN_ERRORS, direction).uniform(-1, 1, (3, chains))
    gains = 10 ** (twin.chain_gain_db * gain / 20) * np.exp(1j * math.radians(twin.chain_phase_deg) * phase)
    return ChainResponse(gains, twin.chain_delay_s * (delay + 1) / 2)


def world_of(
    design: Design, channel: Channel, seed: int, errors: HiddenErrors | None, wanted: VirtualInstruments | None
) -> World:
    """Boards without hidden errors are only the design, so they become those that its calibration describes."""
    for value, kind in ((design, Design), (errors, HiddenErrors | None), (wanted, VirtualInstruments | None)):
        if not isinstance(value, kind):
            wanted_kind = next(iter(typing.get_args(kind)), kind).__name__  # type: ignore[union-attr]
            raise InputError(f"a twin needs a {wanted_kind} here, not {kind_of(value)}")
    errors = errors or HiddenErrors()
    with speaking_for(design):
        if design.calibration is not None and not changes_boards(errors):
            errors = errors.replace(calibration=design.calibration)
        return World(design, channel, seed, errors, wanted or VirtualInstruments())


class Twin(Bench):
    """A simulated bench. It is sent only what hardware would be, and solves the circuit from that.

    Args:
        design: Its boards, its antennas, its band and its noise.
        channel: The true channel: one of `milac_hw.radio`, or an object of your own subclass of `Channel`.
        seed: Chooses the noise and the hidden errors. The channel has a seed of its own.
        errors: How it differs from the design. Without any errors of the boards, they are as the design's calibration
            describes them, or else as designed.
        instruments: Its analyzer's ports and cables, which matter only if a switch has errors.

    Example:
        >>> channel = OneRing(antennas=4, users=2)
        >>> twin = Twin(Design(TunableBoard(2, 4), channel.statistics), channel, errors=HiddenErrors(cell_spread=0.03))
        >>> twin.analyzers["main"].measure(1e9).s.shape
        (1, 6, 6)
    """

    def __init__(
        self,
        design: Design,
        channel: Channel,
        seed: int = 1,
        *,
        errors: HiddenErrors | None = None,
        instruments: VirtualInstruments | None = None,
    ) -> None:
        super().__init__(seed, **world_of(design, channel, seed, errors, instruments).instruments())
