"""Runs, exports and studies of a band."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat

from milac_hw import load_setup, run_setup
from milac_hw.records import export_run, open_run, replay, write_report
from milac_hw.studies import compare, sweep
from support import band, ofdm_symbols, relative, run_blocks

SETUP = load_setup("desk", band(16, 2e7))


@pytest.mark.parametrize("keys", [{}, {"training.statistics": "learned", "training.learning_blocks": 8}])
def test_a_run_opens_and_replays(keys):
    result = run_setup(load_setup(SETUP, keys), blocks=3, out="band.milac")
    with open_run("band.milac") as run:
        assert run.summary()["subcarrier_rates"] == pytest.approx(result.summary()["subcarrier_rates"])
        assert np.mean(run.summary()["subcarrier_rates"]) == pytest.approx(run.summary()["sum_rate"])
        assert replay(run, "mmse").change_db < -200
        assert replay(run, "ls").change_db > -30


def test_exports_and_the_report_keep_the_subcarriers():
    run_setup(SETUP, blocks=2, out="band.milac")
    with open_run("band.milac") as run:
        for name in ("band.mat", "band.sigmf-meta"):
            export_run(run, name)
        write_report(run, "band.html")
        first = run[0]
    exported = loadmat("band.mat")
    assert np.array_equal(exported["subcarrier_hz"].ravel(), 0.99e9 + 1.25e6 * np.arange(16))
    assert np.array_equal(exported["drive"][0], first.drive)
    count = json.loads(Path("band.sigmf-meta").read_text())["annotations"][0]["core:sample_count"]
    samples = np.fromfile("band.sigmf-data", "<c16").reshape(-1, 2)[:count].T
    assert relative(ofdm_symbols(samples, 16, 4), first.captures[0]) < 1e-9
    assert "Rate and response against frequency" in Path("band.html").read_text("utf-8")


def test_a_sweep_varies_the_subcarriers():
    setup = load_setup(SETUP, {"board.cell": "ideal"})
    table = sweep(setup, {"system.subcarriers": [1, 16]}, blocks=3, workers=1).to_dataframe()
    for count, found in zip((1, 16), table["sum_rate"], strict=True):
        assert found == pytest.approx(run_blocks(setup, 3, system__subcarriers=count)[0].summary()["sum_rate"])


def test_compare_runs_every_design_and_states_the_band():
    setup = load_setup(SETUP, {"system.subcarriers": 4, "channel.delay_spread_s": 1e-8, "precoding.tuner_draws": 100})
    found = compare(setup, blocks=2, workers=1, paper_conventions=True)
    rates = {row["design"]: row["sum_rate"] for row in found.rows if row["power"] == "radiated"}
    assert rates["digital"] == pytest.approx(run_blocks(setup, 2, training__scheme="digital")[0].summary()["sum_rate"])
    assert min(rates.values()) > 0.5 * rates["digital"]
    assert "4 subcarriers" in str(found)
