"""Users' precoders and estimators, written here from the textbook formulas."""

import functools
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, load_setup, maths, open_bench
from milac_hw.records import RunWriter, open_run, replay
from milac_hw.setup._loading import to_toml
from milac_hw.studies import sweep
from support import dense_s, gaussian, milac, milac_json, relative, run_blocks, virtual_lab, write_network

pytestmark = pytest.mark.usefixtures("own_modules")
SMALL = load_setup("bench", {"board.cell": "ideal"})
MINE = """
import numpy as np
from helper import inverse

def zf(channel, noise_w, transmit_w):
    return 7 * inverse(channel.T)

def ls(observed, combiner, covariance, noise):
    return inverse(combiner) @ observed

calls = []
def tires(channel, noise_w, transmit_w):
    calls.append(1)
    return channel.conj() * [1, 1][len(calls) - 1]
"""
BENCHES = [
    {"training__scheme": "digital"},
    {},
    {"precoding__architecture": "cascade"},
    {"precoding__architecture": "cascade", "training__scheme": "global", "system__chains": 6},
    {"system__antennas_file": "array.s16p", "system__receiver_noise_dbm": -85},
    {"system__antennas_file": "array.s16p", "precoding__architecture": "cascade"},
    {"board__cell": "lossless", "precoding__architecture": "cascade"},
    {"board__cell": "lossless", "board__mixing": "phase"},
    {"board__cell": "varactor"},
]


def rzf(channel, noise_w, transmit_w):
    users = channel.shape[1]
    return channel.conj() @ np.linalg.inv(channel.T @ channel.conj() + noise_w * users / transmit_w * np.eye(users))


def mmse(observed, combiner, covariance, noise):
    gain = covariance @ combiner.conj().T
    return gain @ np.linalg.solve(combiner @ gain + noise, observed)


@pytest.fixture(autouse=True)
def _files(_in_an_empty_folder):
    Path("mine.py").write_text(MINE)
    Path("helper.py").write_text("import numpy as np\n\ndef inverse(a):\n    return np.linalg.pinv(a)\n")
    s = gaussian(5, 16, 16)
    write_network("array.s16p", 0.4 * (s + s.T) / np.linalg.norm(s + s.T, 2))


@pytest.mark.parametrize("keys", BENCHES, ids=str)
def test_the_textbook_formulas_give_the_built_in_results(keys):
    _, (ours,) = run_blocks(SMALL, **keys)
    # Real cells are tuned for the rate under our R-ZF, and for the span under every other method.
    real = keys.get("board__cell") == "varactor"
    pair = (lambda channel, *_: np.linalg.pinv(channel.T), "zf") if real else (rzf, "rzf")
    (precoded,), (built_in,) = (run_blocks(SMALL, precoding__method=method, **keys)[1] for method in pair)
    np.testing.assert_allclose(precoded.sinr, built_in.sinr, rtol=1e-6)
    assert precoded.precoder_lost == pytest.approx(built_in.precoder_lost, abs=1e-9)
    station, (estimated,) = run_blocks(SMALL, training__estimator=mmse, **keys)
    assert relative(estimated.estimate, ours.estimate) < 1e-9
    assert station.nmse_theory is None


@pytest.mark.parametrize("cell", ["ideal", "lossless"])
def test_a_precoder_outside_stage_bs_span_loses_what_lies_outside(cell):
    wanted, seen = gaussian(1, 16, 4), []
    keys = {"board__cell": cell, "precoding__method": lambda channel, *_: seen.append(channel) or wanted}
    station, (block,) = run_blocks(SMALL, precoding__architecture="cascade", **keys)
    basis, sent = station.plan.subspace.basis.conj(), station.precoder.sent
    inside = basis @ np.linalg.lstsq(basis, wanted)[0]
    assert block.precoder_lost == pytest.approx(relative(inside, wanted) ** 2)
    s = maths.cascade(*(dense_s(sent[name, 0].matrix()) for name in ("stage_a", "stage_b")), basis.shape[1])
    radiated = s[4:, :4] @ block.drive
    assert relative(radiated, inside * np.sqrt(station.plan.transmit_w) / np.linalg.norm(inside)) < 1e-7
    assert relative(seen, station.plan.subspace.expand(block.estimate)[None]) < 1e-14
    assert run_blocks(SMALL, **keys)[1][0].precoder_lost < 1e-9


def test_an_estimate_outside_the_subspace_is_reported():
    Path("far.py").write_text("import numpy as np\nf = lambda observed, *_: np.ones((16, observed.shape[1]))")
    station, (block,) = run_blocks(SMALL, training__estimator="far:f", channel__path_gain_db=-90)
    inside = np.mean([np.linalg.norm(group.basis.sum(axis=0)) ** 2 for group in station.plan.subspace.groups]) / 16
    assert block.estimate_lost == pytest.approx(1 - inside)
    assert "lies outside the subspace" in milac("run", "bench", "--blocks=1", "--set=training.estimator=far:f").stdout


@pytest.mark.parametrize("key", ["precoding.method", "training.estimator"])
@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda: np.ones((4, 16)), r"returned shape \(4, 16\), not \(16, [24]\)"),
        (lambda: None, "returned NoneType"),
        (lambda: [[1], [1, 2]], "returned list"),
        (lambda: np.full((16, 4), np.nan), r"returned (NaN|shape)"),
        (lambda: {}["gain"], r"raised KeyError: 'gain' \(test_own_methods.py, line \d+\)"),
        (lambda: exit(3), "raised SystemExit"),
    ],
)
def test_a_failure_names_the_function_and_the_block_and_leaves_the_board_safe(key, result, message):
    def broken(*_):
        return result()

    def run():
        with open_bench(setup) as bench:
            boards.append(bench.boards["main"])
            station = BaseStation(setup, bench)
            station.next_block = 7
            station.run_block()

    setup, boards = load_setup(SMALL, {key: broken}), []
    with pytest.raises(InputError, match=rf"in block 7, the \w+ \S+broken {message}"):
        run()
    assert boards[0].active_slot() is None


def test_a_function_may_write_to_its_arguments_and_return_any_scale():
    def rude(channel, noise_w, transmit_w):
        weights = 1e-200 * rzf(channel, noise_w, transmit_w)
        channel[:] = 0
        return weights

    (own,), (ours,) = (run_blocks(SMALL, training__scheme="digital", precoding__method=m)[1] for m in (rude, "rzf"))
    assert np.array_equal(own.estimate, ours.estimate)
    assert own.sum_rate == pytest.approx(ours.sum_rate)


@pytest.mark.usefixtures("blank_figures")
def test_finished_blocks_are_kept_and_their_file_needs_no_code():
    keys = ("--set=board.cell=ideal", "--set=precoding.method=mine:tires", "--set=training.estimator=mine:ls")
    failed = milac("run", "bench", *keys, "--out=own.milac", status=2).stderr
    assert "in block 2, the precoder mine:tires raised IndexError" in failed
    assert "holds the 2 finished blocks" in failed
    Path("mine.py").write_text("open('imported', 'w')")
    for command in ("inspect", "report", "export"):
        milac(command, "own.milac", process=True)
    assert not Path("imported").exists()
    assert "--method" in milac("replay", "own.milac", status=2, process=True).stderr
    assert milac_json("replay", "own.milac", "--method=zf")["sum_rate"] > 0


@pytest.mark.parametrize(
    ("name", "message"),
    [("mine.py:zf", "write module:function"), ("absent:zf", r"no absent\.py in"), ("mine:fz", "no attribute 'fz'")],
)
def test_a_wrong_name_says_what_is_wrong(name, message):
    with pytest.raises(InputError, match=message):
        run_blocks(SMALL, precoding__method=name)


def test_an_entry_point_names_it(monkeypatch):
    Path("mine-1.dist-info").mkdir()
    Path("mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1\n")
    Path("mine-1.dist-info/entry_points.txt").write_text("[milac_hw.precoders]\nmy-zf = mine:zf\nrzf = mine:tires\n")
    expected = [run_blocks(SMALL, 3, precoding__method=name)[0].summary()["sum_rate"] for name in ("zf", "rzf")]
    monkeypatch.syspath_prepend(Path.cwd())
    rows = sweep(SMALL, {"precoding.method": ["my-zf", "rzf"]}, blocks=3, workers=1).rows
    assert [row["sum_rate"] for row in rows] == pytest.approx(expected)


def test_a_replay_takes_them():
    with open_bench(SMALL) as bench, RunWriter("run.milac", station := BaseStation(SMALL, bench)) as writer:
        writer.add(block := station.run_block())
    with open_run("run.milac") as run:
        assert replay(run, mmse, method=rzf).sum_rate == pytest.approx(block.sum_rate)
        assert relative(replay(run, "mine:ls").estimates, replay(run, "ls").estimates) < 1e-12
    assert "Closed-form" not in milac("replay", "run.milac", "--estimator=mine:ls").stdout


def test_they_run_on_the_lab():
    with virtual_lab("desk", "precoding.method=mine:zf", "training.estimator=mine:ls") as (lab, _):
        setup = lab.setup
        own = BaseStation(setup, _).run_block()
    assert 'method = "mine:zf"' in to_toml(setup)
    _, (ours,) = run_blocks("desk", precoding__method="zf", training__estimator="ls")
    assert own.sum_rate == pytest.approx(ours.measured_sum_rate, rel=0.05)


def swept(**options):
    def scaled(factor):
        return lambda channel, noise_w, transmit_w: rzf(channel, factor * noise_w, transmit_w)

    methods = ["zf", "mine:zf", "rzf", scaled(1), scaled(0), functools.partial(rzf)]
    grid = {"precoding.method": methods, "training.estimator": ["ls", "mine:ls"]}
    rows = sweep(SMALL, grid, blocks=4, **options).rows
    rates = np.reshape([row["sum_rate"] for row in rows], (6, 2))
    np.testing.assert_allclose(rates, rates[[0, 0, 2, 2, 0, 2], :1].repeat(2, axis=1), rtol=1e-7)
    assert rates[0, 0] != pytest.approx(rates[2, 0])
    assert len({row["precoding.method"] for row in rows}) == 6
    assert rows[1]["nmse_db"] == pytest.approx(rows[0]["nmse_db"])


def test_they_travel_to_worker_processes():
    swept(workers=2)


def test_they_travel_to_a_dask_cluster_that_lacks_the_files(monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **options) as cluster:
        monkeypatch.chdir("..")
        swept(scheduler=cluster.scheduler_address)
        # Like a notebook, this program has no file.
        assert_four_equal_rates("-c", SCRIPT % f"scheduler={cluster.scheduler_address!r}")
        with pytest.raises(InputError, match="in block 2, the precoder mine:tires"):
            sweep(SMALL, {"precoding.method": ["mine:tires"]}, blocks=4, scheduler=cluster.scheduler_address)


SCRIPT = """
import functools
from helper import inverse
from milac_hw import load_setup
from milac_hw.studies import sweep

@functools.cache
def scale():
    return 3

def zf(channel, noise_w, transmit_w):
    return scale() * inverse(channel.T)

class Ls:
    def __call__(self, observed, combiner, covariance, noise):
        return inverse(combiner) @ observed

grid = {"precoding.method": ["zf", zf], "training.estimator": ["ls", Ls()]}
for row in sweep(load_setup("desk", {"board.cell": "ideal"}), grid, blocks=3, %s).rows:
    print(row["sum_rate"])
"""


def assert_four_equal_rates(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    rates = list(map(float, done.stdout.split()))
    assert rates == pytest.approx(rates[:1] * 4)


def test_those_of_the_script_itself_travel_to_worker_processes():
    Path("figure.py").write_text(SCRIPT % "workers=2")
    assert_four_equal_rates("figure.py")


def test_a_function_that_cannot_travel_says_so():
    lock = threading.Lock()
    grid = {"precoding.method": [lambda *given: lock and rzf(*given), "rzf"]}
    with pytest.raises(InputError, match="use one worker"):
        sweep(SMALL, grid, blocks=2, workers=2)
    own, ours = sweep(SMALL, grid, blocks=2, workers=1).rows
    assert own["sum_rate"] == pytest.approx(ours["sum_rate"])


@pytest.mark.usefixtures("blank_figures")
def test_a_resumed_sweep_runs_an_edited_function_again():
    arguments = ("sweep", "bench", "--set=board.cell=ideal", "--vary=precoding.method=matched,mine:zf", "--blocks=3")
    milac(*arguments, "--workers=1", "--out=out")
    Path("mine.py").write_text("def zf(channel, *_):\n    return channel.conj()\n")
    matched, edited = milac(*arguments, "--workers=1", "--out=out", process=True).stdout.splitlines()[1:3]
    assert matched.split()[1:10] == edited.split()[1:10]
