"""Calibration across a band."""

from pathlib import Path

import attrs
import numpy as np
import pytest

from milac_hw import CheckError, InputError, load_setup, open_bench
from milac_hw.calibration import calibrate, check_drift, fit_plan, load_calibration, write_plan
from milac_hw.conformance import conform
from milac_hw.simulator._instruments import TwinAnalyzer
from support import band, calibrated, make_one_path, relative, run_blocks, virtual_lab, write_network

ETCHED = load_setup("desk-pcb", band(16, 1.8e7))
LUMPED = load_setup("bench-imperfect", band(16, 2e7) | {"system.antennas": 4, "system.users": 2, "board.serial": "a"})


@pytest.fixture(scope="module")
def etched():
    return calibrated(ETCHED)


def accuracies_db(calibration, setup, model_frequency_hz=None, block=0):
    """At nine frequencies across the band, against the noiseless twin on codes that the fit never saw."""
    model, half_hz = calibration.boards["main"].model, setup.system.symbol_rate_hz / 2
    states = np.rint(np.random.default_rng(99).random((6, 21)) ** 3 * 4095).astype(int)
    frequencies_hz, true = setup.system.frequency_hz + np.linspace(-half_hz, half_hz, 9), []
    with open_bench(load_setup(setup, {"twin.analyzer_noise_db": None})) as bench:
        bench.channel_emulator.set_block(block)
        for codes in states:
            bench.boards["main"].store(0, codes)
            bench.boards["main"].select(0)
            true.append(bench.analyzers["main"].measure(*frequencies_hz[[0, -1]], 9).s)
    found = [[model.off_carrier(codes, model_frequency_hz or own) for codes in states] for own in frequencies_hz]
    return -20 * np.log10([*map(relative, found, np.swapaxes(true, 0, 1))])


def test_an_etched_board_is_known_to_45_db_across_a_band_of_2_percent(etched):
    etched.save("band.cal")
    loaded = load_calibration("band.cal")
    assert loaded.bandwidth_hz == 1.8e7
    assert (true_db := accuracies_db(loaded, ETCHED)).min() > 45
    assert loaded.boards["main"].band_accuracy_db[0] == pytest.approx(true_db[0], abs=6)
    assert accuracies_db(loaded, ETCHED, 9e8)[0] < 25


def test_the_band_takes_no_more_sweeps(monkeypatch):
    counts, measure = [], TwinAnalyzer.measure
    monkeypatch.setattr(TwinAnalyzer, "measure", lambda *given: counts.append(1) or measure(*given))
    calibrated(load_setup(LUMPED, {"system.subcarriers": 1}))
    at_the_carrier = len(counts)
    calibration = calibrated(LUMPED)
    assert len(counts) == 2 * at_the_carrier
    assert accuracies_db(calibration, LUMPED).min() > 50


def test_a_run_says_when_it_uses_a_calibration_away_from_its_carrier(etched):
    setup = load_setup(ETCHED, {"training.snr_db": 40, "channel.rank_floor": 1e-6})
    narrow = calibrated(load_setup(setup, {"system.subcarriers": 1}))
    assert narrow.bandwidth_hz == 0
    whole, part = (run_blocks(setup, 12, board__calibration=own)[0].summary() for own in (etched, narrow))
    assert not any("calibrate again" in line for line in whole["advice"])
    assert any("at the carrier alone" in line for line in part["advice"])
    assert whole["nmse_db"] < part["nmse_db"] - 1
    wider = run_blocks(setup, board__calibration=etched, system__symbol_rate_hz=3e7)[0].summary()
    assert any("calibration covers" in line for line in wider["advice"])


def test_a_calibration_of_a_wide_band_knows_a_precoders_bandwidth():
    wide = load_setup(LUMPED, {"system.symbol_rate_hz": 1.5e8, "channel.delay_spread_s": 0})
    keys = {"system__subcarriers": 1, "system__symbol_rate_hz": 1e6, "training__snr_db": 30}
    station, _ = run_blocks(wide, 5, board__calibration=calibrated(wide), **keys)
    assert 1e7 < station.summary()["bandwidth_hz"] < 1.5e8


def test_a_calibration_serves_as_a_twin_across_its_band(etched):
    twin = load_setup(attrs.evolve(ETCHED, twin=load_setup("desk").twin), {"twin.calibration": etched})
    assert accuracies_db(etched, twin).min() > 100


def test_the_drift_check_covers_the_band(etched):
    with open_bench(ETCHED) as bench:
        check = check_drift(ETCHED, bench, etched)
    assert check.updated.bandwidth_hz == 1.8e7
    assert accuracies_db(check.updated, ETCHED).min() > 45


def test_a_drifted_board_is_followed_across_the_band():
    setup = load_setup(LUMPED, {"twin.drift_per_block": 1e-4})
    with open_bench(setup) as bench:
        calibration = calibrate(setup, bench)
        bench.channel_emulator.set_block(200)
        check = check_drift(setup, bench, calibration)
    assert check.drifted
    assert accuracies_db(calibration, setup, block=200).max() < 30
    assert accuracies_db(check.updated, setup, block=200).min() > 45


def test_a_one_path_analyzer_calibrates_a_band():
    with virtual_lab(LUMPED, "emulator.analyzer_ports=2", "emulator.board=controller") as (lab, bench):
        make_one_path(bench)
        assert accuracies_db(calibrate(lab.setup, bench, states=16, chains=False), LUMPED).min() > 45


def write_sweeps(frequencies_hz, spoilt=0.0):
    rng = np.random.default_rng(1)
    with open_bench(LUMPED) as bench:
        for path in sorted(Path("plan").glob("main-*.csv")):
            bench.boards["main"].store(0, np.loadtxt(path, delimiter=",", skiprows=1)[:, 2].astype(int))
            bench.boards["main"].select(0)
            s = bench.analyzers["main"].measure(*frequencies_hz[[0, -1]], len(frequencies_hz)).s
            s[0] *= 1 + spoilt * rng.standard_normal()
            write_network(path.with_suffix(".s6p"), s, frequencies_hz)


def test_files_from_an_analyzer_give_the_band_if_they_cover_it():
    write_plan(LUMPED, "plan")
    write_sweeps(np.linspace(0.99e9, 1.01e9, 9))
    assert accuracies_db(fit_plan(LUMPED, "plan"), LUMPED).min() > 50
    with pytest.raises(InputError, match="leaves out"):
        fit_plan(load_setup(LUMPED, {"system.symbol_rate_hz": 4e7}), "plan")
    write_sweeps(np.linspace(0.99e9, 1.01e9, 9), spoilt=0.2)
    with pytest.raises(CheckError, match="dB at 990 MHz"):
        fit_plan(LUMPED, "plan")


def test_the_sweeps_of_another_band_are_not_resumed():
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        calibrated(LUMPED, journal="board.sweeps", progress=interrupt)
    with pytest.raises(InputError, match=r"board\.sweeps"):
        calibrated(load_setup(LUMPED, {"system.symbol_rate_hz": 1e7}), journal="board.sweeps")
    assert accuracies_db(calibrated(LUMPED, journal="board.sweeps"), LUMPED).min() > 50


@pytest.mark.parametrize("spread_s", [0, 5e-8])
def test_the_uplinks_share_of_the_chains_delay_is_found(spread_s):
    keys = band(32, 1.8e7, spread_s) | {"twin.chain_delay_s": 3e-7, "twin.seed": 3, "training.snr_db": 20}
    setup = load_setup("desk", keys | {"system.prefix_samples": 16})
    found = calibrated(setup).uplink_chains.delays_s
    exact = calibrated(load_setup(setup, {"system.subcarriers": 1})).uplink_chains.delays_s
    np.testing.assert_allclose(found, exact, atol=1.5e-8)


def test_a_spike_away_from_the_carrier_is_measured_again(monkeypatch, caplog):
    counts, measure = [], TwinAnalyzer.measure

    def spiky(*given):
        counts.append(network := measure(*given))
        network.s[0] *= 0.5 if len(counts) == 7 else 1
        return network

    monkeypatch.setattr(TwinAnalyzer, "measure", spiky)
    assert min(calibrated(LUMPED, journal="board.sweeps").boards["main"].band_accuracy_db) > 50
    assert "1 states have a spike" in caplog.text


def test_long_cables_do_not_spoil_the_points_between_the_fitted_ones():
    setup = load_setup(LUMPED, {"twin.line_phase_deg": 3600, "system.symbol_rate_hz": 2.5e7})
    assert accuracies_db(calibrated(setup), setup).min() > 50


def test_the_drift_check_refuses_a_band_that_the_calibration_lacks(etched):
    with open_bench(wider := load_setup(ETCHED, {"system.symbol_rate_hz": 3e7})) as bench:
        with pytest.raises(InputError, match="covers 18 MHz"):
            check_drift(wider, bench, etched)


def test_conformance_judges_the_model_that_a_run_uses_just_past_the_band(etched):
    with open_bench(
        setup := load_setup(ETCHED, {"system.symbol_rate_hz": 1.82e7, "board.calibration": etched})
    ) as bench:
        assert conform(setup, bench, only=["B12"], examples=3)[0].outcome == "passed"


def test_files_need_cover_no_more_than_the_band():
    write_plan(setup := load_setup(LUMPED, {"system.symbol_rate_hz": 7e7}), "plan")
    write_sweeps(np.linspace(0.965e9, 1.035e9, 13))
    assert fit_plan(setup, "plan").bandwidth_hz == 7e7
