"""Own rows, samples, metrics, drops and figures."""

import itertools
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

from milac_hw import Design, InputError, MilacError, StateError, load_setup, make_design, run_setup
from milac_hw._progress import listening
from milac_hw.boards import Butler, LosslessBoard
from milac_hw.control import Downlink
from milac_hw.radio import Channel, OneRing
from milac_hw.studies import compare, interval, sweep
from milac_hw.tuning._learned_map import LearnedMap
from support import gaussian, milac, milac_json

LOSSLESS, IDEAL = (load_setup("desk", {"board.cell": own}) for own in ("lossless", "ideal"))
SNRS, QUICK = {"training.snr_db": [0, 10]}, {"blocks": 3, "drops": 2, "workers": 1}
CHANNEL = OneRing(antennas=8, users=2, spacing=0.5)
MINE = Design(LosslessBoard(2, 8), CHANNEL.statistics)


@pytest.mark.parametrize("setup", [LOSSLESS, IDEAL])
def test_the_samples_are_the_runs_own(setup):
    found = sweep(setup, SNRS, blocks=60, drops=2, samples=True, workers=1)
    table = found.user_samples()
    assert list(table) == ["training.snr_db", "drop", "block", "user", "sinr", "rate"]
    ran = run_setup(load_setup(setup, {"training.snr_db": 10}), blocks=60, seed=2)
    own = table[(table["training.snr_db"] == 10) & (table["drop"] == 1)]
    np.testing.assert_allclose(own["sinr"], np.ravel([block.sinr for block in ran.blocks]), rtol=1e-6)
    rates = table[table["training.snr_db"] == 10]["rate"]
    assert 2 * rates.mean() == pytest.approx(found.rows[1]["sum_rate"])
    assert found.percentiles([5])["rate_5%"][1] == pytest.approx(np.percentile(rates, 5))
    assert found.outage(3)["outage"][1] == (rates < 3).mean()
    x, y = found.plot_cdf().axes[0].lines[1].get_data()
    assert np.interp(3, x, y) == pytest.approx((rates < 3).mean(), abs=0.01)
    with pytest.raises(StateError, match="samples=True"):
        sweep(setup, SNRS, **QUICK).user_samples()


def leaked_db(block):
    heard = np.abs(block.channel.T @ block.response @ block.drive) ** 2
    return 10 * np.log10(heard.sum() / heard.trace() - 1)


def true_rate(block):
    heard = np.abs(block.channel.T @ block.response @ block.drive) ** 2
    heard /= np.linalg.norm(block.response @ block.drive) ** 2
    return np.log2(1 + heard.diagonal() / (heard.sum(axis=1) - heard.diagonal() + 1e-11)).sum()


@pytest.mark.parametrize(
    "keys",
    [{"board.cell": "ideal"}, {"training.scheme": "digital"}, {"twin.cell_spread": 0.1, "twin.chain_phase_deg": 30}],
)
def test_a_metric_sees_the_truth_and_gets_an_interval(keys):
    found = sweep(load_setup("desk", keys), SNRS, blocks=8, workers=1, metrics={"mine": true_rate})
    for row in found.rows:
        assert (row["mine"], row["mine_ci"]) == pytest.approx((row["sum_rate"], row["sum_rate_ci"]))
    assert found.table()[0][-1] == found.plot("mine").axes[0].get_ylabel() == "mine"


def test_a_metric_has_a_channel_in_a_block_without_training():
    held = load_setup(LOSSLESS, {"precoding.hold_blocks": 3})
    row = sweep(held, SNRS, blocks=6, workers=1, metrics={"mine": true_rate}).rows[0]
    assert row["mine"] == pytest.approx(row["sum_rate"])


@pytest.mark.usefixtures("blank_figures")
def test_samples_and_metrics_resume_and_travel():
    asked, counts = {"blocks": 60, "samples": True, "out": "s"}, []
    here = sweep(LOSSLESS, SNRS, blocks=60, workers=1, samples=True, metrics={"leak_db": leaked_db})
    sweep(LOSSLESS, SNRS, blocks=60, workers=1, out="s")
    for metric in (leaked_db, leaked_db, true_rate):
        counts.append([])
        found = sweep(
            LOSSLESS,
            SNRS,
            workers=2,
            metrics={"leak_db": metric},
            progress=lambda done, _: counts[-1].append(done),
            **asked,
        )
        assert (found.rows == here.rows) == (metric is leaked_db)
        pandas.testing.assert_frame_equal(found.user_samples(), here.user_samples())
    assert [own[0] for own in counts] == [0, 120, 0]
    pandas.testing.assert_frame_equal(pandas.read_csv("s/samples.csv"), here.user_samples())


def test_samples_and_metrics_run_on_dask():
    distributed = pytest.importorskip("distributed")
    asked = {
        "channel": CHANNEL,
        "blocks": 3,
        "drops": 2,
        "samples": True,
        "metrics": {"worst": lambda block: block.sinr.min()},
    }
    here = compare({"mine": MINE}, workers=1, **asked)
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        there = compare({"mine": MINE}, scheduler=cluster.scheduler_address, **asked)
    assert [row["worst"] for row in there.rows] == [row["worst"] for row in here.rows]
    pandas.testing.assert_frame_equal(there.user_samples(), here.user_samples())


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"each": lambda block: block.sinr}, r"the metric each returned shape \(2,\)"),
        ({"none": lambda _: None}, "returned None"),
        ({"bad": lambda _: 1 / 0}, "column bad.*ZeroDivisionError"),
        ({"sum_rate": true_rate}, "cannot be called 'sum_rate'"),
        ([true_rate], "give each function a name"),
    ],
)
def test_a_bad_metric_is_refused_before_any_work(metrics, message):
    done = []
    with pytest.raises(MilacError, match=message):
        sweep(LOSSLESS, SNRS, workers=1, metrics=metrics, progress=lambda count, _: done.append(count))
    assert not any(done)


def test_memory_does_not_grow_with_the_blocks():
    peaks = []
    for blocks in (2000, 2000, 30_000):
        tracemalloc.start()
        rows = sweep(
            IDEAL,
            SNRS,
            blocks=blocks,
            workers=1,
            progress=lambda *_, peaks=peaks: peaks.append(tracemalloc.get_traced_memory()[0]),
        ).rows
        tracemalloc.stop()
        peaks = [*peaks[: (2000, 30_000).index(blocks)], peaks[-1]]
        width = rows[0]["sum_rate_ci"] * blocks**0.5
        assert 3 < width < 5
    assert peaks[1] < peaks[0] + 500_000


def test_drops_of_positions_move_the_users_and_every_interval_says_what_was_drawn():
    fixed = load_setup("bench", {"training.scheme": "digital", "channel.path_gain_db": -95})
    moved = load_setup(fixed, {"channel.drop": "positions"})
    bases = [[make_design(own, seed).statistics.groups[0].basis[:, 0] for seed in (1, 2)] for own in (fixed, moved)]
    assert abs(np.vdot(*bases[0])) == pytest.approx(1)
    assert abs(np.vdot(*bases[1])) < 0.9
    still, moving = (sweep(own, SNRS, blocks=200, drops=8, workers=1) for own in (fixed, moved))
    assert moving.rows[0]["sum_rate_ci"] > 3 * still.rows[0]["sum_rate_ci"]
    assert "all drops have the same angles" in repr(still)
    assert moving.rows[0]["drawn_anew"] == "the fading, the angles and the noise"
    assert "the angles" in moving.plot().get_suptitle()
    assert "in the same places" in repr(sweep(moved, SNRS, blocks=2, workers=1))
    with pytest.raises(InputError, match=r"takes no channel\.angles_deg"):
        load_setup(moved, {"channel.angles_deg": [0, 30]})


def test_a_cascade_and_a_design_follow_the_positions():
    setup = load_setup("paper", {"system.antennas": 32, "system.users": 4, "channel.drop": "positions"})
    rows = sweep(setup, {"downlink.modulation": ["none", "qpsk"]}, blocks=3, drops=4, workers=1).rows
    assert [row["batched"] for row in rows] == [True, False]
    assert rows[0]["sum_rate"] == pytest.approx(rows[1]["sum_rate"], rel=0.05)
    found = sweep(MINE, {"channel.drop": ["positions"]}, channel=CHANNEL, blocks=200, drops=3, workers=1)
    assert found.rows[0]["nmse_db"] == pytest.approx(found.rows[0]["nmse_theory_db"], abs=0.7)


class Counting(Channel):
    def __init__(self, blocks=None):
        self.blocks = blocks

    def at(self, block):
        return 1e-5 * gaussian(block, 4, 2)


class Dropping(Counting):
    gain = 1

    def drop(self, seed):
        (dropped := Dropping()).gain = seed
        return dropped

    def at(self, block):
        return self.gain * super().at(block)


@pytest.mark.parametrize(
    ("channel", "mean", "words"),
    [
        (Counting(), 2.5, "the blocks of the channel and"),
        (Counting(5), 1, "the same blocks"),
        (Dropping(), 1, "its own drop()"),
    ],
)
def test_a_channel_without_drops_plays_other_blocks_if_it_has_them(channel, mean, words):
    metrics = {
        "index": lambda block: block.index,
        "gain": lambda block: abs(block.channel[0, 0] / Counting().at(block.index)[0, 0]),
    }
    for subject, more in (
        (load_setup(LOSSLESS, {"channel.model": channel}), {}),
        (Design(None, channel.statistics), {"channel": channel}),
    ):
        (row,) = sweep(subject, {"training.snr_db": [0]}, metrics=metrics, **QUICK, **more).rows
        assert (row["index"], row["gain"]) == pytest.approx((mean, 1.5 if isinstance(channel, Dropping) else 1))
        assert words in row["drawn_anew"]


def test_own_designs_stand_beside_ours_with_paired_verdicts():
    found = compare(
        {"mine": MINE}, channel=CHANNEL, designs=["butler", "digital", "butler-wide"], blocks=10, drops=4, workers=1
    )
    assert [row["design"] for row in found.rows[::2]] == ["mine", "Butler matrix", "digital", "Butler matrix, 3 chains"]
    lead = found.samples[0]["effective_sum_rate"] - found.samples[2]["effective_sum_rate"]
    assert f'beats "Butler matrix" by {lead.mean():.2f} ± {interval(lead):.2f}' in found.verdict()[1]
    alone = compare({"b": MINE.replace(front_end=Butler(2, 8))}, channel=CHANNEL, blocks=10, drops=4, workers=1)
    assert alone.rows[0]["effective_sum_rate"] == found.rows[2]["effective_sum_rate"]
    assert found.rows[6]["effective_sum_rate"] > found.rows[2]["effective_sum_rate"]


def test_bad_rows_are_refused():
    with pytest.raises(InputError, match="a has 8 and 2; b has 4 and 2"):
        compare({"a": MINE, "b": LOSSLESS}, channel=CHANNEL)
    assert "did you mean butler" in milac("compare", "desk", "--designs=own,buttler", status=2).stderr
    assert "rate of a MiLAC" in milac("compare", "desk", "--designs=digital-small", status=2).stderr


def test_the_small_digital_array_is_the_least_that_has_the_milacs_rate():
    setup = load_setup("bench", {"board.cell": "butler", "channel.path_gain_db": -95})
    own, small = compare(setup, designs="own,digital-small", blocks=20, drops=2, workers=1).rows[::2]
    assert 4 < small["chains"] < 16
    fewer = load_setup(setup, {"system.antennas": small["chains"] - 1})
    smaller = compare(fewer, designs=["digital"], blocks=20, drops=2, workers=1).rows[0]
    assert smaller["effective_sum_rate"] < own["effective_sum_rate"] <= small["effective_sum_rate"]


@pytest.mark.parametrize(("gain_db", "method"), [(-95, "rzf-equal"), (-112, "wmmse")])
def test_rivals_get_what_suits_them_unless_the_user_chose(gain_db, method):
    setup, asked = (
        load_setup("bench", {"channel.path_gain_db": gain_db}),
        {"designs": ["butler"], "blocks": 30, "drops": 2, "workers": 1},
    )
    plain = {
        "precoding.method": "rzf",
        "precoding.robust": False,
        "precoding.renew_digital": False,
        "precoding.tune_for": "auto",
    }
    best, chosen = (compare(load_setup(setup, own), **asked) for own in ({}, plain))
    assert [own.rows[1]["method"] for own in (best, chosen)] == [method, "rzf"]
    assert best.rows[1]["effective_sum_rate"] > 1.05 * chosen.rows[1]["effective_sum_rate"]
    assert ["renew" in " ".join(own.conditions()) for own in (best, chosen)] == [True, False]
    design = MINE.replace(precoder="rzf", downlink=Downlink(robust=False))
    assert "estimation error" not in " ".join(compare({"a": design}, channel=CHANNEL, **QUICK).conditions())


def test_the_butler_matrix_finds_nearly_the_best_beams_for_the_rate():
    keys = {
        "board.cell": "butler",
        "system.antennas": 8,
        "system.users": 3,
        "training.estimator": "perfect",
        "precoding.power": "drive",
    }
    keys |= {"channel.model": "iid", "channel.path_gain_db": -100}
    beams = np.exp(2j * np.pi * np.outer(np.arange(8), np.arange(8) + 0.5) / 8) / 8**0.5 * 10 ** (-1.9 / 20)
    sets = np.array([own for own in np.ndindex(8, 8, 8) if own[0] < own[1] < own[2]])
    shares = {}
    for aim in ("auto", "rate"):
        for block in run_setup(load_setup("desk", keys | {"precoding.tune_for": aim}), blocks=40).blocks:
            heard = (beams.T @ block.channel)[np.vstack([block.configuration, sets])] * (1e11 / 3) ** 0.5
            rates = -np.log(np.linalg.inv(np.eye(3) + heard.conj().swapaxes(1, 2) @ heard).diagonal(0, 1, 2).real).sum(
                axis=1
            )
            shares.setdefault(aim, []).append(rates[0] / rates.max())
    assert 1 - np.mean(shares["rate"]) < min(0.005, (1 - np.mean(shares["auto"])) / 2)


def test_a_comparison_fits_each_tuner_once_and_names_the_design_in_hand(monkeypatch):
    fits, fit, said = [], LearnedMap.fit, []
    monkeypatch.setattr(LearnedMap, "fit", lambda *given: fits.append(1) or fit(*given))
    with listening(said.append):
        compare(
            load_setup("desk", {"precoding.tuner_draws": 17}),
            designs=["one-pass", "digital"],
            blocks=2,
            drops=3,
            workers=1,
        )
    assert len(fits) == 2
    in_hand = [own for own in said if own in ("digital", "one MiLAC, varactor, one pass")]
    assert sum(first != second for first, second in itertools.pairwise(in_hand)) == 5


@pytest.mark.usefixtures("blank_figures")
def test_the_command_begins_with_its_verdict_and_keeps_a_long_comparison(monkeypatch):
    command = [
        "compare",
        "desk",
        "--designs=lossless,own,digital",
        "--blocks=2",
        "--drops=2",
        "--workers=1",
        "--samples",
    ]
    lines = milac(*command).stdout.splitlines()
    assert lines[0] == 'The verdict is about "own".'
    assert [line.split("  ")[0] for line in lines[8:12]] == [
        "own",
        "digital",
        "These cannot be built:",
        "one MiLAC, lossless",
    ]
    assert not list(Path().iterdir())
    monkeypatch.setattr("milac_hw.cli._studies._WORTH_KEEPING_S", 0)
    files = [Path(own) for own in milac_json(*command)["files"]]
    assert {own.name for own in files} >= {
        "compare.csv",
        "compare.html",
        "compare.pdf",
        "compare.svg",
        "cdf.pdf",
        "samples.csv",
    }
    assert all(own.stat().st_size for own in files)
    assert (files[0].parent / "checkpoint.sqlite").exists()


def test_figures_have_words_units_and_no_offsets():
    grid = {"system.symbol_rate_hz": [1e6, 1e7, 2e7], "training.snr_db": [0, 10]}
    figure = sweep(LOSSLESS, grid, **QUICK).plot(["bits_per_joule", "power_w"])
    figure.draw_without_rendering()
    assert [(own.get_xlabel(), own.get_ylabel()) for own in figure.axes] == [
        ("bandwidth (MHz)", "energy efficiency (Mbit/J)"),
        ("bandwidth (MHz)", "power (W)"),
    ]
    assert [own.get_text() for own in figure.legends[0].get_texts()] == ["pilot SNR: 0 dB", "pilot SNR: 10 dB"]
    assert not any(own.get_offset_text().get_text() for axis in figure.axes for own in (axis.xaxis, axis.yaxis))


def test_plots_take_an_axis_and_error_bars_stay_on_a_log_axis():
    setup = load_setup(LOSSLESS, {"downlink.modulation": "qpsk", "training.snr_db": 20})
    found, (first, second, third, fourth) = (
        sweep(setup, {"system.transmit_dbm": [10, 26, 60]}, blocks=6, workers=1),
        Figure().subplots(4),
    )
    assert found.plot("bit_error_rate", ax=first) is first.figure
    assert found.rows[1]["bit_error_rate_ci"] > found.rows[1]["bit_error_rate"] > found.rows[2]["bit_error_rate"] == 0
    bar = first.transData.transform(first.collections[0].get_segments()[1])
    assert (first.get_yscale(), np.isfinite(bar).all(), first.get_ylim()[0] > 1e-7) == ("log", True, True)
    compared = compare(setup, designs=["own", "digital"], samples=True, **QUICK)
    compared.plot(ax=second, power="drive")
    assert [bar.get_width() for bar in second.patches] == [row["effective_sum_rate"] for row in compared.rows[1::2]]
    assert second.get_xlabel() == "effective sum rate at equal input power (bit/s/Hz)"
    compared.plot_cdf(third)
    run_setup(setup, blocks=3).plot(fourth)
    assert (len(third.lines), len(fourth.lines), len(first.figure.axes)) == (4, 3, 4)
    with pytest.raises(InputError, match="2 results need as many axes"):
        found.plot(["sum_rate", "evm"], ax=first)


def test_the_command_writes_figures_for_a_paper():
    found = json.loads(
        milac("sweep", "desk", "--vary=training.snr_db=0,5", "--blocks=2", "--workers=1", "--out=s", "--json").stdout
    )
    assert [Path(own).read_bytes()[1:4] for own in found["files"][1:]] == [b"PNG", b"PDF", b"?xm"]
