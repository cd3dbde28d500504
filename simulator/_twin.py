"""Putting the twin together."""

import contextlib
from collections.abc import Iterator

import attrs

from milac_hw.devices._bench import Bench
from milac_hw.devices._board import BoardInfo
from milac_hw.maths._random import Purpose, generator
from milac_hw.setup._boards import drawn_models
from milac_hw.setup._calibration import load_calibration, matching_model
from milac_hw.setup._schema import Setup
from milac_hw.simulator._air import Air
from milac_hw.simulator._board import TwinBoard
from milac_hw.simulator._imperfections import TrueBoard, chain_errors
from milac_hw.simulator._instruments import TwinAnalyzer, TwinReceiver, TwinSource

SLOTS = 16_385


class Twin:
    """One simulated base station, with its users and its analyzers."""

    def __init__(self, setup: Setup, seed: int) -> None:
        hidden, users = setup.twin, setup.system.users
        error_seed = seed if hidden.seed is None else hidden.seed
        imitated = None if hidden.calibration is None else load_calibration(hidden.calibration)
        self.boards: dict[str, TwinBoard] = {}
        for name, model in drawn_models(setup).items():
            # The twin may be sent the paper's unstable form, which hardware must refuse.
            info = attrs.evolve(BoardInfo.of(model, SLOTS, setup.board.range_s), stable_only=False)
            identity, true_model = f"milac-hw,twin board,{name}-{error_seed}", model
            if imitated is not None:
                true_model, identity = matching_model(imitated, name, model), imitated.boards[name].identity
            self.boards[name] = TwinBoard(identity, info, TrueBoard(setup, name, true_model, error_seed))
        chains = users if self.boards else setup.system.antennas
        uplink, downlink = (chain_errors(hidden, error_seed, direction, chains) for direction in (0, 1))
        if imitated is not None:
            uplink, downlink = uplink or imitated.uplink_chains, downlink or imitated.downlink_chains
        self.air = Air(setup, seed, self.boards, (uplink, downlink))
        self.uplink_receiver = TwinReceiver(chains, hidden.adc_bits, hidden.adc_headroom_db)
        self.downlink_receiver = TwinReceiver(users)
        self.uplink_source = TwinSource(users, [(self.air.uplink, self.uplink_receiver)])
        self.downlink_source = TwinSource(
            chains, [(self.air.to_users, self.downlink_receiver), (self.air.loopback, self.uplink_receiver)]
        )
        self.analyzers = {
            name: TwinAnalyzer(board, hidden.analyzer_noise_db, generator(seed, Purpose.ANALYZER_NOISE, index))
            for index, (name, board) in enumerate(self.boards.items())
        }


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
        channel_emulator=twin.air,
        probe=twin.air,
    )
