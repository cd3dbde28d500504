"""Putting the twin together."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw._random import Purpose, generator
from milac_hw.boards._calibration import load_calibration
from milac_hw.boards._cells import CellBoard
from milac_hw.boards._kind import BoardKind
from milac_hw.boards._specimen import DIODE_FAULTS, Flaws
from milac_hw.devices._bench import Bench
from milac_hw.devices._board import BoardInfo
from milac_hw.devices._capabilities import Probe
from milac_hw.files._cell_tables import table_cell
from milac_hw.planning._bias import calibrated_model
from milac_hw.planning._boards import drawn_model, drawn_models, fixed_parts
from milac_hw.radio._signals import ChainResponse
from milac_hw.setup._hardware_sections import TwinSetup
from milac_hw.setup._schema import BOARD_NAMES, Setup
from milac_hw.simulator._air import Air
from milac_hw.simulator._board import TwinBoard
from milac_hw.simulator._converters import Converters
from milac_hw.simulator._instruments import Path, TwinAnalyzer, TwinReceiver, TwinSource
from milac_hw.simulator._switch import SwitchNetwork, TwinSwitch

SLOTS = 16_385


class Twin:
    """One simulated base station, with its users and its analyzers."""

    def __init__(self, setup: Setup, seed: int) -> None:
        hidden, users = setup.twin, setup.system.users
        error_seed = seed if hidden.seed is None else hidden.seed
        imitated = None if hidden.calibration is None else load_calibration(hidden.calibration)
        self.boards: dict[str, TwinBoard] = {}
        self.models = _true_designs(setup)
        for name, model in self.models.items():
            # The twin may be sent the paper's unstable form, which hardware must refuse.
            info = attrs.evolve(BoardInfo.of(model, SLOTS, setup.board.range_s), stable_only=False)
            identity, true_model = f"milac-hw,twin board,{name}-{error_seed}", model
            if imitated is not None:
                true_model, identity = calibrated_model(setup, imitated, name, model), imitated.boards[name].identity
            specimen = true_model.build(_flaws(setup, name, model, error_seed))
            self.boards[name] = TwinBoard(identity, info, specimen, setup.system.subcarriers)
        chains = setup.system.rf_chains if self.boards else setup.system.antennas
        uplink, downlink = (_chain_errors(hidden, error_seed, direction, chains) for direction in (0, 1))
        if imitated is not None:
            uplink, downlink = uplink or imitated.uplink_chains, downlink or imitated.downlink_chains
        self.air = Air(setup, seed, self.boards, (uplink, downlink))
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
            self._add_analyzer(setup, name, generator(seed, Purpose.ANALYZER_NOISE, index), error_seed)

    def _add_analyzer(self, setup: Setup, name: str, noise: np.random.Generator, error_seed: int) -> None:
        """It has a port for each of its board's, unless a switch with errors stands between them."""
        board, wanted = self.boards[name], setup.emulator
        ports = board.info.topology.ports
        users = setup.system.users if (wanted.signals, wanted.cables) == ("analyzer", "switched") else 0
        behind_switch = min(wanted.analyzer_ports or 2, ports)
        if setup.twin.has_switch and behind_switch < ports + users:
            rng = generator(error_seed, Purpose.SWITCH_ERRORS, BOARD_NAMES.index(name))
            network = self.switch_networks[name] = SwitchNetwork(setup.twin, rng, board, self.air, behind_switch, users)
            switch = self.switches[name] = TwinSwitch(network)
            self.analyzers[name] = TwinAnalyzer(switch.scattering, behind_switch, setup.twin.analyzer_noise_db, noise)
        else:
            self.analyzers[name] = TwinAnalyzer(board.scattering, ports, setup.twin.analyzer_noise_db, noise)


@contextlib.contextmanager
def open_twin(setup: Setup, seed: int) -> Iterator[Bench]:
    """The "twin" back end."""
    twin = Twin(setup, seed)
    yield Bench(
        seed,
        dict(twin.boards),
        twin.uplink_source,
        twin.uplink_receiver,
        twin.downlink_source,
        twin.downlink_receiver,
        dict(twin.analyzers),
        dict(twin.switches),
        channel_emulator=twin.air,
        probe=twin.probe,
    )


def _true_designs(setup: Setup) -> dict[str, BoardKind]:
    """The boards as they are drawn, but on the copper that only the twin knows."""

    def redrawn(**keys: Any) -> Setup:
        return attrs.evolve(setup, board=attrs.evolve(setup.board, **keys), twin=TwinSetup())

    models = drawn_models(redrawn(layout=setup.twin.layout) if setup.twin.layout else setup)
    if setup.twin.network is not None and "main" in models:
        drawn = models["main"]
        keys: dict[str, Any] = {"layout": "point", "network": setup.twin.network}
        if isinstance(drawn, CellBoard) and drawn.topology.kind == "numbered":
            keys |= {"topology": "numbered", "diodes": tuple(np.bincount(drawn.lines_of_cells).tolist())}
        try:
            models["main"] = drawn_model(redrawn(**keys), drawn.topology.inputs, drawn.topology.outputs)
        except InputError as error:
            error.add_note('that file is twin.network; set twin.network = "" to give the twin the copper of the design')
            raise
    return models


def _chain_errors(twin: TwinSetup, seed: int, direction: int, chains: int) -> ChainResponse | None:
    if not (twin.chain_gain_db or twin.chain_phase_deg or twin.chain_delay_s):
        return None
    gain, phase, delay = generator(seed, Purpose.CHAIN_ERRORS, direction).uniform(-1, 1, (3, chains))
    gains = 10 ** (twin.chain_gain_db * gain / 20) * np.exp(1j * math.radians(twin.chain_phase_deg) * phase)
    return ChainResponse(gains, twin.chain_delay_s * (delay + 1) / 2)


def _flaws(setup: Setup, name: str, model: BoardKind, seed: int) -> Flaws:
    twin = setup.twin
    keys: dict[str, Any] = {key: value for key, value in attrs.asdict(twin).items() if key in attrs.fields_dict(Flaws)}
    if name != "main":
        keys |= dict.fromkeys(("stuck_cells", "dead_cells", "swapped_cells", *DIODE_FAULTS), 0)
    if twin.cell_table is not None:
        drive = model.encoding.max_code, setup.board.bias_v, fixed_parts(setup)
        keys["cell_table"] = table_cell(twin.cell_table, model.frequency_hz, *drive)
    unsettled = math.exp(-setup.board.settling_s / twin.settling_constant_s) if twin.settling_constant_s else 0.0
    keys |= {"seed": seed, "index": BOARD_NAMES.index(name), "unsettled": unsettled}
    return Flaws(**keys)
