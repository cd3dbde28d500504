"""Cables of any length, the switch's own reflections, resuming, and what a calibration is tied to."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

from milac_hw import CheckError, InputError, load_setup, make_design, open_bench, run_setup
from milac_hw.calibration import bring_up, calibrate, check_drift, load_calibration
from milac_hw.circuits._network import behind_connectors
from milac_hw.circuits._way_fit import fit_ways
from milac_hw.circuits._ways import Ways
from milac_hw.conformance import conform
from milac_hw.drivers import diagnose
from support import ROOT, calibrated, gaussian, make_one_path, milac, relative, served_lab, virtual_lab

ANY_CABLES = {"twin.cable_phase_deg": 180}
SPREAD = load_setup("desk", {"twin.cell_spread": 0.03, "twin.analyzer_noise_db": -70})


@pytest.mark.parametrize("longer_deg", [0, 89, 100, 156, 180, 275])
def test_a_longer_second_cable_leaves_the_board_as_it_is(longer_deg):
    """The analyzer is corrected at the ends of cables 1 and 2, so each of its ports lacks one of those."""
    model, cables = make_design(SPREAD).models["main"], np.radians([0, longer_deg, 40, 0, 200, 10])
    true, sweeps = model.scattering(np.random.default_rng(0).integers(4096, size=(12, 21))), {}
    for state, s in enumerate(true):
        for pair in map(list, zip(*np.triu_indices(6, 1), strict=True)):
            turns = np.exp(-1j * (cables[pair] - cables[:2]))
            sweeps[state, tuple(pair)] = s[np.ix_(pair, pair)] * np.outer(turns, turns) + 1e-4 * gaussian(
                [state, *pair], 2, 2
            )
    found = fit_ways(sweeps, 6).ways.remove(sweeps, 12)
    assert relative(np.linalg.svd(found, compute_uv=False), np.linalg.svd(true, compute_uv=False)) < 0.01


@pytest.mark.parametrize(("seed", "one_path"), [(3, False), (4, True)])
def test_cables_of_any_length_pass_the_switch_test_and_bring_up_and_calibrate(seed, one_path):
    with open_bench(setup := load_setup("desk-board", ANY_CABLES), seed) as bench:
        if one_path:
            make_one_path(bench)
        assert int(conform(setup, bench, only=["A2"])[0].message.split()[5]) >= 45
        assert bring_up(setup, bench).passed
        assert calibrate(setup, bench, chains=False).boards["main"].accuracy_db > 42


def test_ways_without_connectors_give_the_same_sweeps():
    terms, reflections, s = 0.1 * gaussian(0, 4, 2, 3), 0.2 * gaussian(1, 3), 0.3 * gaussian(2, 3, 3)
    ways = Ways(terms[0], terms[1], 1 + terms[2], terms[3, 0], np.ones((2, 3), bool))
    assert (
        relative(
            ways.without_connectors(reflections).seen(behind_connectors(s, reflections), [2, 0]), ways.seen(s, [2, 0])
        )
        < 1e-12
    )


def test_pilots_take_the_switch_out_of_the_model_which_still_explains_its_sweeps():
    keys = {"training.statistics": "known", "training.snr_db": 30, "precoding.renew_digital": False}
    with open_bench(setup := load_setup("desk-board", keys | {"twin.switch_return_loss_db": 15}), 2) as bench:
        with_pilots, without = (calibrate(setup, bench, chains=own) for own in (True, False))
        assert not check_drift(setup, bench, with_pilots).drifted
    rates = [
        run_setup(load_setup(setup, {"board.calibration": own}), blocks=20, seed=2) for own in (with_pilots, without)
    ]
    digital = run_setup(load_setup(setup, {"training.scheme": "digital"}), blocks=20, seed=2)
    assert rates[0].sum_rate > max(0.9 * digital.sum_rate, 1.02 * rates[1].sum_rate)
    assert ["imperfect switch" in str(own) for own in rates] == [False, True]


@pytest.mark.parametrize("pair", [[2, 5], [3, 6]])
def test_bring_up_names_a_missing_inductor(pair):
    with open_bench(load_setup("desk-board", {"twin.missing_inductors": [pair]})) as bench:
        findings = bring_up(load_setup("desk-board"), bench).findings
    assert [(own.label, own.kind) for own in findings] == [("L{}{}".format(*pair), "missing")]


def stopped(setup):
    def stop(done, total):
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrated(setup, journal="a.sweeps", progress=stop)


def test_a_resumed_calibration_confirms_its_board_and_keeps_its_date(monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("time.time", lambda: 1e9)
        stopped(broken := load_setup(SPREAD, {"twin.dead_cells": [[1, 3]]}))
    with pytest.raises(CheckError, match="have changed since the sweeps"):
        calibrated(SPREAD, journal="a.sweeps")
    assert calibrated(broken, journal="a.sweeps").date.startswith("2001-09-09")


@pytest.mark.parametrize(
    ("base", "keys", "named"),
    [
        ("desk", {"board.inductor_h": 8e-9}, "inductor_h was 1.33e-08"),
        ("desk", {"board.blocking_f": 1e-10}, "blocking_f was None"),
        ("desk", {"board.port_lines": "chirp"}, "port lines"),
        ("desk-pcb", {"board.pitch_m": 6e-3}, "pitch_m"),
    ],
)
def test_a_calibration_is_refused_for_other_parts(base, keys, named):
    calibrated(load_setup(base), chains=False).save("a.cal")
    make_design(setup := load_setup(base, {"board.calibration": "a.cal", "board.settling_s": 1e-3}))
    with pytest.raises(InputError, match=f"another design: .*{named}"):
        make_design(load_setup(base, keys | {"board.calibration": setup.board.calibration}))


def without(path, lost):
    with zipfile.ZipFile(path) as whole, zipfile.ZipFile("less.cal", "w") as less:
        for name in set(whole.namelist()) - {lost}:
            less.writestr(name, whole.read(name))
    return "less.cal"


def test_a_file_that_lacks_an_array_is_damaged():
    calibrated(load_setup(SPREAD, {"system.subcarriers": 8})).save("new.cal")
    for path in [Path("new.cal"), *(ROOT / "tests/stored").glob("*/*.cal")]:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        for lost in (own for own in names if path.name == "new.cal" or own.endswith("shared.npy")):
            with pytest.raises(InputError, match="damaged"):
                load_calibration(without(path, lost))


@pytest.mark.parametrize(
    "keys",
    [("system.subcarriers=16", "system.symbol_rate_hz=1e8"), ("channel.model=measured", "channel.file=gone.npy")],
)
def test_the_channels_keys_play_no_part(keys):
    assert "Accuracy" in milac("calibrate", "desk", *(f"--set={own}" for own in keys), "--out=a.cal").stdout


def test_a_sounder_allows_no_speed_and_its_switch_is_left_on_the_first_cables():
    with virtual_lab("desk-board") as (lab, bench):
        bench.switches["main"].connect((4, 5))
        bench.close()
        assert lab._pin_paths["main"] == {0: 0, 1: 1}
        timing = diagnose(lab.setup)[-1]
    assert (timing.figures["speed_m_per_s"], "Nothing may move" in timing.detail) == (0, True)


def test_the_analyzers_calibration_is_rehearsed_and_a_nanovna_takes_its_time(monkeypatch):
    monkeypatch.setattr("milac_hw.cli._bench.ask_to_recable", print)
    with served_lab("desk-board", "--set=emulator.analyzer=nanovna", "--set=emulator.real_time=false"):
        milac("calibrate-analyzer", "lab.toml", "--out=nano.correction")
        milac("bring-up", "lab.toml", "--set=instruments.analyzer.correction=nano.correction")
    slept = []
    with virtual_lab("desk-board", "emulator.analyzer=nanovna", "emulator.real_time=true") as (_, bench):
        monkeypatch.setattr("time.sleep", slept.append)
        bench.analyzers["main"].measure(9e8)
    assert max(slept) == pytest.approx((33 + 100) / 100)
