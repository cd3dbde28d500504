"""Link faults. At this SNR, a block that is good equals the in-process twin's."""

import contextlib
from pathlib import Path

import pytest

from milac_hw import BaseStation, InstrumentError, load_setup, open_bench
from milac_hw.cli import _loop
from milac_hw.records import open_run
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from support import milac, relative, run_blocks, virtual_lab

IDEAL = ("paper", "system.antennas=8", "system.users=2", "channel.rank_floor=0.05", "training.snr_db=100")
DESK = ("desk", "training.snr_db=60")
REPLY_FAULTS = ("late", "truncated", "corrupted", "missing", "unterminated", "dropped")


def check_blocks(arguments, blocks):
    _, expected = run_blocks(load_setup(arguments[0], arguments[1:]), len(blocks))
    for block, good in zip(blocks, expected, strict=True):
        assert block.index == good.index
        assert relative(block.estimate, good.estimate) < (1e-3 if arguments[0] == "paper" else 0.05)
        assert block.sum_rate == pytest.approx(good.sum_rate, abs=1)


@pytest.mark.parametrize(
    ("arguments", "role", "command", "faults"),
    [
        (IDEAL, "main", "SLOT:SEL", (*REPLY_FAULTS, "rebooted")),
        (IDEAL, "stage_a", "SLOT:PATC", ("missing", "rebooted")),
        (IDEAL, "stage_b", "SLOT:ACT", ("corrupted", "rebooted")),
        (IDEAL, "uplink_receiver", "CAPT:DATA", REPLY_FAULTS),
        (IDEAL, "downlink_source", "*TRG", ("dropped", "missed-trigger")),
        (DESK, "main", "*TRG", ("late", "rebooted")),
        (DESK, "main", "VOLT?", ("corrupted", "rebooted")),
        ((*DESK, "emulator.board=scpi-dac", "emulator.hostile=true"), "main", "SOUR:VOLT ", ("rebooted",)),
        (DESK, "uplink_source", "*TRG", ("missing", "missed-trigger")),
        (DESK, "downlink_source", "DATA:ARB", ("missing", "dropped")),
        (DESK, "uplink_receiver", "WAV:DATA", REPLY_FAULTS),
        (DESK, "uplink_receiver", "WAV:PRE", ("corrupted",) * 3),
        (DESK, "downlink_receiver", "AER", ("missing",)),
        ((*DESK, "system.users=4", "system.antennas=6"), "uplink_receiver", "CURV", REPLY_FAULTS),
        ((*DESK, "emulator.serial=true", "emulator.board=controller"), "main", "SLOT:SEL", (*REPLY_FAULTS, "rebooted")),
    ],
    ids=lambda value: value if isinstance(value, str) else value[0],
)
def test_each_fault_is_recovered_from(arguments, role, command, faults):
    with virtual_lab(*arguments, timeout_s=0.15) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        blocks = [station.run_block()]
        for fault in faults:
            lab.inject(role, fault, command)
            blocks.append(station.run_block())
        assert sorted(lab.faults.elements()) == sorted(faults)
    check_blocks(arguments, blocks)


@pytest.mark.parametrize(
    ("arguments", "count", "rate"), [(IDEAL, 400, 0.0075), (DESK, 40, 0.009)], ids=["ideal", "desk"]
)
def test_a_long_run_with_seeded_faults(arguments, count, rate):
    with virtual_lab(*arguments, f"emulator.fault_rate={rate}", timeout_s=0.1) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        blocks = [station.run_block() for _ in range(count)]
    assert set(lab.faults) >= set(REPLY_FAULTS) | ({"rebooted", "missed-trigger"} if arguments is IDEAL else set())
    check_blocks(arguments, blocks)


def test_a_dead_instrument_stops_the_run_by_name_and_loses_nothing(monkeypatch):
    @contextlib.contextmanager
    def fatal_progress(_description):
        yield lambda done, _total: done == 3 and lab._servers["uplink_receiver"][0].close()

    monkeypatch.setattr(_loop, "progress_bar", fatal_progress)
    with emulate(load_setup(IDEAL[0], IDEAL[1:]), timeout_s=0.2) as lab:
        Path("lab.toml").write_text(to_toml(lab.setup), encoding="utf-8")
        message = milac("run", "lab.toml", "--out=r.milac", status=1).stderr
        assert "error: uplink_receiver at TCPIP" in message
        assert "CAPT:ARM" in message
        assert not lab._rig.boards["stage_b"].driven.matrix().any()
    with open_run("r.milac") as run:
        assert len(run) == 3
        check_blocks(IDEAL, list(run))


def test_a_board_that_cannot_be_made_safe_says_so():
    with emulate(load_setup("desk"), timeout_s=0.1) as lab:
        with pytest.raises(InstrumentError, match="board main may still be biased"), open_bench(lab.setup):
            lab._servers["main"][0].close()
