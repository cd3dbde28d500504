"""What a run on instruments says, checks and keeps."""

from pathlib import Path

import attrs
import numpy as np
import pytest

from milac_hw import BaseStation, InputError, InstrumentError, load_setup, open_bench
from milac_hw.control._uplink import UplinkPath
from milac_hw.devices import Receiver, Source
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from support import calibrated, milac, milac_json, run_blocks

QUICK = ("emulator.board=controller", "emulator.signals=baseband")
LOSSLESS = ("board.cell=lossless", "system.antennas=8", "training.scheme=global")


class Unlocked(Source):
    """Each user's phase moves on by its own step at every burst."""

    identity = "unlocked oscillators"

    def __init__(self, source, steps_deg):
        self.source, self.channels = source, source.channels
        self.step, self.phases = np.exp(1j * np.radians(steps_deg))[:, None], 1

    def load(self, symbols):
        self.phases = self.phases * self.step
        self.sent = self.phases * symbols
        self.source.load(self.sent)

    def fire(self):
        self.source.fire()


class WithReference(Receiver):
    identity = "a receiver that also hears the first user directly"

    def __init__(self, receiver, source):
        self.receiver, self.source, self.channels = receiver, source, receiver.channels

    def arm(self, symbols, level_w):
        self.receiver.arm(symbols, level_w)

    def fetch(self):
        return attrs.evolve(self.receiver.fetch(), reference=self.source.sent[0])


def train(slips_deg, snr_db, blocks, *, reference=False):
    """How many trainings were taken again, and how many blocks were given up. The slips are over a whole training."""
    setup, retries, lost = load_setup("desk", [*LOSSLESS, f"training.snr_db={snr_db}"]), 0, 0
    with open_bench(setup) as twin:
        source = Unlocked(twin.uplink_source, np.array(slips_deg) / BaseStation(setup, twin).plan.frames)
        receiver = WithReference(twin.uplink_receiver, source) if reference else twin.uplink_receiver
        station = BaseStation(setup, attrs.evolve(twin, uplink_source=source, uplink_receiver=receiver, hardware=True))
        for station.next_block in range(blocks):
            try:
                retries += station.run_block().retries
            except InstrumentError:
                lost += 1
    return retries, lost


@pytest.mark.parametrize(
    ("slips_deg", "reference"), [((60, -60), False), ((180, 180), False), ((0, 60), False), ((0, 60), True)]
)
def test_users_that_slip_apart_spoil_every_block(slips_deg, reference):
    assert train(slips_deg, 35, 20, reference=reference) == (0, 20)


@pytest.mark.parametrize(("slips_deg", "snr_db"), [((0, 0), -10), ((0, 0), 0), ((8, -8), 5), ((8, -8), 50)])
def test_users_within_the_tolerance_raise_no_alarm(slips_deg, snr_db, caplog):
    assert train(slips_deg, snr_db, 400) == (0, 0)
    assert "slipped" not in caplog.text


def test_a_slip_that_weak_pilots_hide_shows_over_many_blocks(caplog):
    train((60, -60), -3, 150)
    assert caplog.text.count("on average over") == 1


def test_a_run_on_instruments_without_a_calibration_says_so_and_expects_no_error(caplog):
    with emulate(load_setup("desk-pcb", QUICK)) as lab:
        Path("lab.toml").write_text(to_toml(lab.setup), "utf-8")
        bare = milac_json("run", "lab.toml", "--blocks=1", "--out=bare.milac")
        assert "no calibration is used" in caplog.text
        milac("calibrate", "lab.toml", "--out=board.cal")
        known = milac_json("run", "lab.toml", "--blocks=1", "--calibration=board.cal")
    assert (bare["expected_error_db"], known["expected_error_db"] < 0) == (None, True)
    assert ["no calibration is used" in " ".join(run["advice"]) for run in (bare, known)] == [True, False]
    assert "unknown without a calibration" in milac("inspect", "bare.milac").stdout


def test_a_run_that_bypasses_the_calibrations_switch_says_so():
    calibrated(load_setup("desk-vna"), chains=False).save("board.cal")
    station, _ = run_blocks("desk-vna", board__calibration="board.cal", training__statistics="known")
    assert any("does not pass through that switch" in advice for advice in station.summary()["advice"])


def test_learning_resumes_after_ctrl_c_and_measures_no_block_twice(monkeypatch):
    present, shown, stops = UplinkPath.present, [], [7]

    def interruptible(self, block):
        if block in stops:
            raise KeyboardInterrupt(stops.pop())
        shown.append(block)
        present(self, block)

    setup = load_setup("desk", [*QUICK, *LOSSLESS, "training.statistics=learned", "training.learning_blocks=12"])
    with emulate(setup) as lab:
        Path("lab.toml").write_text(to_toml(lab.setup), "utf-8")
        whole = milac_json("run", "lab.toml", "--blocks=2", "--out=whole.milac")
        monkeypatch.setattr(UplinkPath, "present", interruptible)
        assert "lab.learning holds the learning so far" in milac("run", "lab.toml", "--blocks=2", status=130).stderr
        assert milac_json("inspect", "lab.learning")["blocks"] == 7
        assert "another board, seed" in milac("run", "lab.toml", "--seed=2", status=2).stderr
        fewer = milac("run", "lab.toml", "--set=training.learning_blocks=6", status=2)
        assert "already holds 7 blocks" in fewer.stderr
        resumed = milac_json("run", "lab.toml", "--blocks=2")
    assert shown == [0, *range(14)]
    assert (resumed["path_gain_db"], resumed["sum_rate"]) == (whole["path_gain_db"], whole["sum_rate"])
    assert not Path("lab.learning").exists()


def test_a_file_that_is_no_journal_is_left_alone():
    Path("notes").write_text("mine")
    setup = load_setup("desk", [*LOSSLESS, "training.statistics=learned"])
    with open_bench(setup) as bench, pytest.raises(InputError, match="not a learning file"):
        BaseStation(setup, bench, journal="notes")
    assert Path("notes").read_text() == "mine"
