"""The loop on an analyzer alone."""

import tomllib
from pathlib import Path

import attrs
import numpy as np
import pytest
from scipy.optimize import least_squares

from milac_hw import BaseStation, InputError, load_setup, open_bench
from milac_hw.calibration import calibrate
from milac_hw.conformance import conform
from milac_hw.drivers import diagnose
from milac_hw.maths import CellValues, y_from_s
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from support import calibrated, gaussian, heard, milac, milac_json, orthonormal, relative, virtual_lab

SOUNDED = ("emulator.signals=analyzer", "emulator.board=controller", "channel.path_gain_db=-20")
IDEAL = ("board.cell=ideal", "system.antennas=5", "system.chains=3", *SOUNDED)


def load(bench, s, inputs=3):
    bench.boards["main"].store(0, CellValues.from_admittance(y_from_s(s), inputs))
    bench.boards["main"].select(0)


@pytest.mark.parametrize(
    ("keys", "reciprocal", "tolerance"),
    [
        (("emulator.analyzer=ena", "emulator.analyzer_ports=2", "emulator.switch=controller"), False, 1e-9),
        (("emulator.analyzer=copper-mountain", "emulator.analyzer_ports=4"), False, 1e-9),
        (("emulator.analyzer_ports=5", "emulator.cables=users"), False, 1e-9),
        (("emulator.analyzer=litevna",), True, 1e-3),
    ],
)
def test_captures_are_those_of_the_board_as_it_is_now(keys, reciprocal, tolerance, monkeypatch):
    monkeypatch.setattr("milac_hw.simulator._lab._nanovna._RECEIVER_NOISE", 0)
    keys = (*IDEAL, "system.noise_dbm=-250", *keys)
    with open_bench(load_setup("desk", keys)) as twin:
        channel = twin.probe.channel()
    with virtual_lab("desk", *keys) as (lab, bench):
        assert ("switch" in lab.setup.instruments) == ("emulator.cables=users" not in keys)
        for seed in (1, 2):
            s = 0.8 * orthonormal(seed, 8, 8)
            load(bench, s := s @ s.T if reciprocal else s)
            pilots, data = gaussian(seed, 2, 7), gaussian(seed, 3, 7)
            assert relative(heard(bench, "uplink", pilots), s[:3, 3:] @ channel @ pilots) < tolerance
            assert relative(heard(bench, "downlink", data), channel.T @ s[3:, :3] @ data) < tolerance


def test_the_added_noise_is_the_setups_and_follows_the_seed():
    s, noises = 0.7 * orthonormal(3, 8, 8), []
    with emulate(load_setup("desk", [*IDEAL, "system.noise_dbm=0", "system.receiver_noise_dbm=-10"])) as lab:
        for seed in (1, 1, 2):
            with open_bench(lab.setup, seed) as bench:
                load(bench, s)
                noises.append(heard(bench, "uplink", np.zeros((2, 40_000))))
                at_users = heard(bench, "downlink", np.zeros((3, 40_000)))
    assert np.array_equal(noises[0], noises[1])
    assert relative(noises[2], noises[0]) > 1
    assert relative(np.cov(noises[0]), 1e-3 * s[:3, 3:] @ s[:3, 3:].conj().T + 1e-4 * np.eye(3)) < 0.03
    assert relative(np.cov(at_users), 1e-3 * np.eye(2)) < 0.03


def test_desk_vna_nears_the_digital_rate_and_conforms():
    setup = load_setup("desk-vna")
    calibrated(setup).save("board.cal")
    with emulate(setup) as lab:
        ours = load_setup(lab.setup, {"board.calibration": "board.cal", "instruments.analyzer.read_twice": False})
        with open_bench(ours) as bench:
            station = BaseStation(ours, bench)
            rate = np.mean([station.run_block().sum_rate for _ in range(40)])
            results = conform(ours, bench, examples=3, only=["S3", "S4", "S6", "L1"])
    with open_bench(digital := load_setup(setup, ["training.scheme=digital", "training.statistics=known"])) as twin:
        best = BaseStation(digital, twin)
        best.next_block = setup.training.learning_blocks
        assert rate > 0.92 * np.mean([best.run_block().sum_rate for _ in range(40)])
    assert station.summary()["statistics"].startswith("learned")
    assert any("noise of -80 dBm was added from seed 1" in own["text"] for own in station.summary()["remarks"])
    assert {result.requirement: result.explain() for result in results if result.outcome != "passed"} == {}


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_it_removes_the_ways_that_calibration_found(direction):
    """Whatever state the board is in, its model times one channel must give the measured gains."""
    setup = load_setup(
        "desk-vna", ["system.noise_dbm=-250", "twin.switch_return_loss_db=14", "channel.path_gain_db=-20"]
    )
    calibration = calibrated(setup, chains=False)
    board = calibration.boards["main"]
    calibration.save("with.cal")
    attrs.evolve(calibration, boards={"main": attrs.evolve(board, ways=None)}).save("without.cal")
    states = board.model.curves.nearest_codes(np.random.default_rng(1).uniform(-1, 1, (30, 21)))
    errors = {}
    with emulate(setup) as lab:
        for name in ("with", "without"):
            with open_bench(load_setup(lab.setup, {"board.calibration": f"{name}.cal"})) as bench:
                gains = []
                for codes in states:
                    bench.boards["main"].store(0, codes)
                    bench.boards["main"].select(0)
                    found = heard(bench, direction, np.eye(2))
                    gains.append(found if direction == "uplink" else found.T)
            errors[name] = unexplained(board.model.scattering(states), np.concatenate(gains))
    assert errors["with"] < 0.02
    assert errors["without"] > 4 * errors["with"]


def unexplained(s, gains):
    """What no channel explains, even with an unknown reflection at each antenna's port."""

    def misfit(parts):
        bounce = np.linalg.inv(np.eye(4) - parts.view(complex)[:, None] * s[:, 2:, 2:])
        combiners = np.concatenate(s[:, :2, 2:] @ bounce)
        return (gains - combiners @ np.linalg.lstsq(combiners, gains, rcond=None)[0]).ravel().view(float)

    return np.linalg.norm(least_squares(misfit, np.zeros(8), gtol=1e-12).fun) / np.linalg.norm(gains)


def test_a_noisy_analyzer_is_named_in_the_summary_and_raises_no_false_alarm():
    with emulate(load_setup("desk", [*SOUNDED, "twin.analyzer_noise_db=-30"])) as lab:
        setup = load_setup(lab.setup, {"instruments.analyzer.bandwidth_hz": 1000})
        with open_bench(setup) as bench:
            remark = BaseStation(setup, bench).summary()["advice"][0]
            assert {result.outcome for result in conform(setup, bench, examples=3, only=["S1", "S2"])} == {"passed"}
    assert "lower its bandwidth_hz" in remark
    assert float(remark.split(" dB below")[0].split()[-1]) == pytest.approx(10, abs=2)


def test_cables_that_are_on_the_users_are_not_taken_for_the_boards():
    keys = (*SOUNDED, "emulator.cables=users", "emulator.analyzer_ports=2", "emulator.switch=mini-circuits")
    with virtual_lab("desk", *keys) as (lab, bench):
        outcomes = {r.requirement: r.outcome for r in conform(lab.setup, bench, examples=3, only=["B7", "B9"])}
        assert outcomes == {"B7": "passed", "B9": "skipped"}
        with pytest.raises(InputError, match="you must be asked to move them"):
            calibrate(lab.setup, bench)


def test_a_restart_does_not_leave_the_switch_on_other_ports():
    with virtual_lab("desk", *SOUNDED, "emulator.analyzer_ports=2", "emulator.switch=controller") as (lab, bench):
        board, analyzer = bench.boards["main"], bench.analyzers["main"]
        board.store(0, np.arange(21) * 150)
        board.select(0)
        bench.switches["main"].connect((2, 5))
        before = analyzer.measure(1e9).s
        lab.inject("main", "rebooted", "SLOT:ACT")
        assert board.active_slot() is None
        board.select(0)
        assert np.array_equal(analyzer.measure(1e9).s, before)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("instruments.sounder.user_ports=[2,7]", "2 different ports above 2"),
        ("instruments.sounder.user_ports=[8,9]", "switches 8 ports, and this setup needs 9"),
        ("instruments.sounder.ports=3", "unknown key instruments.sounder.ports"),
        ("instruments.uplink_source.driver=milac-baseband-source", "takes the place of instruments.uplink_source"),
        ("board.bias_v=[0,5]", "gives 0 to 10 V, but board.bias_v is 0 to 5 V"),
    ],
)
def test_doctor_names_a_wrong_description(key, message):
    with emulate(load_setup("desk-vna")) as lab:
        assert message in "".join(item.detail for item in diagnose(load_setup(lab.setup, [key])) if not item.ok)


def test_init_writes_instruments_that_need_only_their_addresses():
    milac("init", "desk-vna")
    written = tomllib.loads(Path("desk-vna.toml").read_text("utf-8"))["instruments"]
    assert (list(written), written["main"]["address"]) == (["main", "analyzer", "switch", "sounder"], "COM3")
    with emulate(load_setup("desk-vna.toml")) as lab:
        keys = {f"instruments.{role}.address": lab.setup.instruments[role]["address"] for role in ("main", "analyzer")}
        Path("ours.toml").write_text(to_toml(load_setup("desk-vna.toml", keys)), "utf-8")
        assert milac_json("doctor", "ours.toml", "--make-safe")["ok"]
        summary = milac_json("run", "ours.toml", "--blocks=1", "--set=training.learning_blocks=2", "--out=first.milac")
    assert milac_json("inspect", "first.milac")["advice"] == summary["advice"]
