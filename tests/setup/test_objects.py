"""Objects in place of files. The reference is always the same data in a file."""

import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
import skrf

from milac_hw import BaseStation, InputError, load_setup, make_plan, open_bench
from milac_hw.calibration import load_calibration
from milac_hw.files import Touchstone, load_statistics, read_array, read_touchstone, save_statistics
from milac_hw.maths import correlation
from milac_hw.radio import Statistics
from milac_hw.records import RunWriter, open_run
from milac_hw.setup._loading import to_toml
from milac_hw.studies import sweep
from support import bare_network, calibrated, gaussian, milac, relative, run_blocks, write_network

LOSSLESS = load_setup("desk", {"board.cell": "lossless"})
MEASURED = {"channel.model": "measured"}
COLUMNS = {"bias (V)": [0.0, 2.5, 10.0], "C (pF)": [2.7, 1.4, 0.9], "Q": [60, 70, 80], "notes": ["a; b", "", "c, d"]}


def network(s, **options):
    return skrf.Network(frequency=skrf.Frequency.from_f([1e9], unit="Hz"), s=s[None], **options)


def snapshots(seed=1):
    return 3e-5 * gaussian(seed, 12, 4, 2)


def rates(setup, keys):
    return [block.sum_rate for block in run_blocks(load_setup(setup, keys), 2)[1]]


def board_s(keys):
    model = make_plan(load_setup("desk", keys)).models["main"]
    return model.scattering(np.random.default_rng(1).integers(model.encoding.max_code + 1, size=21))


@pytest.fixture(scope="module")
def calibration():
    return calibrated(load_setup("desk", {"twin.cell_spread": 0.05}), states=12)


@pytest.mark.parametrize("key", ["board.calibration", "twin.calibration"])
def test_a_calibration(key, calibration):
    calibration.save("board.cal")
    assert rates("desk", {key: calibration}) == rates("desk", {key: "board.cal"}) != rates("desk", {})


def test_statistics():
    statistics = run_blocks(LOSSLESS, 0, training__statistics="learned", training__learning_blocks=4)[0].plan.statistics
    save_statistics(statistics, "cell.stats")
    with pytest.raises(InputError, match="exists already"):
        save_statistics(statistics, "cell.stats")
    key = "training.statistics_file"
    assert rates(LOSSLESS, {key: statistics}) == rates(LOSSLESS, {key: "cell.stats"}) != rates(LOSSLESS, {})
    assert load_statistics("cell.stats").blocks_seen == 4
    with pytest.raises(InputError, match="not decibels"):
        rates(LOSSLESS, {key: Statistics(statistics.groups, np.array([-90, -95]))})


@pytest.mark.parametrize(
    "data", [snapshots(), snapshots().T, [correlation("laplace", 4, a, 5, 0.5) for a in (-40, 20)]]
)
def test_channel_data(data):
    np.save("h.npy", data)
    assert rates(LOSSLESS, MEASURED | {"channel.file": data}) == rates(LOSSLESS, MEASURED | {"channel.file": "h.npy"})


def test_a_masked_snapshot_is_a_gap(caplog):
    data = np.ma.array(snapshots())
    data[2] = np.ma.masked
    rates(LOSSLESS, MEASURED | {"channel.file": data})
    assert "only 11 of the 12 snapshots" in caplog.text


@pytest.mark.parametrize(("z0", "waves"), [(50, "power"), (75, "power"), (30 - 20j, "power"), (30 - 20j, "pseudo")])
def test_antennas_at_any_reference(z0, waves):
    given = network(s := 0.3 * bare_network(1, 4), z0=50, s_def=waves)
    given.renormalize(z0)
    assert relative(make_plan(load_setup(LOSSLESS, {"system.antennas_file": given})).antennas, s) < 1e-6


def test_a_bare_board_is_ordered_by_its_port_names():
    s, order = bare_network(2, 27), np.random.default_rng(3).permutation(27)
    names = np.array([f"sma{n}" for n in range(1, 7)] + [f"cell{n}" for n in range(1, 22)])[order].tolist()
    shuffled = network(s[np.ix_(order, order)])
    shuffled.port_names = names
    expected = board_s({"board.network": write_network("bare.s27p", s)})
    for given in (shuffled, Touchstone(shuffled.f, shuffled.s, port_names=tuple(names)), read_touchstone("bare.s27p")):
        assert relative(board_s({"board.network": given}), expected) < 1e-9


def test_a_fixture():
    line = np.array([[0, 1j], [1j, 0]])
    models = [
        calibrated(load_setup("desk"), states=12, chains=False, fixture=fixture).boards["main"].model
        for fixture in (network(line), write_network("line.s2p", line))
    ]
    assert relative(*(model.scattering(np.full(21, 900)) for model in models)) < 1e-9
    with pytest.raises(InputError, match=r"the fixture must be .* skrf\.Network or a Touchstone, not ndarray"):
        calibrated(load_setup("desk"), fixture=line)


def test_cell_tables():
    Path("part.csv").write_text("bias (V),C (pF),Q\n0,2.7,60\n2.5,1.4,70\n10,0.9,80\n")
    np.savetxt("cell.txt", plain := np.array([[0, 2e-4, -6e-3], [63, 3e-4, 6e-3]]))
    for given, path in ((COLUMNS, "part.csv"), (plain, "cell.txt")):
        found, expected = (board_s({"board.cell": "table", "board.table": table}) for table in (given, path))
        assert np.array_equal(found, expected)
    assert rates("desk", {"twin.cell_table": COLUMNS}) == rates("desk", {"twin.cell_table": "part.csv"})


def test_a_data_frame_is_its_columns():
    frame = pytest.importorskip("pandas").DataFrame(COLUMNS)
    setups = {load_setup("desk", {"twin.cell_table": given}) for given in (COLUMNS, frame, frame.set_index("bias (V)"))}
    assert len(setups) == 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"board.calibration": np.eye(2)}, "board.calibration must be .* a Calibration, not ndarray"),
        ({"board.calibration": Touchstone(np.ones(1), np.ones((1, 1, 1)))}, "a Calibration, not the network"),
        ({"training.statistics_file": 3}, "a Statistics, not int"),
        ({"channel.file": {"H": np.eye(2)}}, "channel.file must be .* an array, not dict"),
        ({"channel.file": [[1], [1, 2]]}, "channel.file: the array's rows differ"),
        ({"channel.file": np.array([print])}, "other than numbers"),
        ({"board.network": np.eye(27)}, "a skrf.Network or a Touchstone, not ndarray"),
        ({"board.network": skrf.Network()}, "the network is empty"),
        ({"board.network": Touchstone(np.ones(1), np.eye(2))}, r"shape \(2, 2\)"),
        ({"board.network": Touchstone(np.ones(1), np.full((1, 1, 1), np.nan))}, "NaN"),
        ({"board.table": {"code": [0, 1], "C (pF)": [1]}}, "lists of one length"),
        ({"board.cell": "table", "board.table": {"code": [0, 1], "C (pF)": [1, np.nan]}}, "line 2: .* NaN"),
        ({"board.cell": "table", "board.table": {"code": [0, 1], "file": ["a.s1p", "b.s1p"]}}, "must be a file itself"),
    ],
)
def test_a_wrong_object_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(load_setup("desk", keys))


def test_a_section_takes_objects_directly(calibration):
    setup = load_setup("desk")
    evolved = attrs.evolve(setup, board=attrs.evolve(setup.board, calibration=calibration))
    assert evolved == load_setup(setup, {"board.calibration": calibration}) == pickle.loads(pickle.dumps(evolved))
    assert load_calibration(evolved.board.calibration).date == calibration.date
    with pytest.raises(InputError, match=r"must be .* a skrf\.Network"):
        attrs.evolve(setup.board, network=calibration)


def test_the_setup_keeps_a_copy():
    setup = load_setup(LOSSLESS, MEASURED | {"channel.file": (data := snapshots())})
    data *= 2
    read_array(setup.channel.file)[:] = 0
    assert np.array_equal(read_array(setup.channel.file), snapshots())
    assert setup != load_setup(setup, {"channel.file": data})


def test_a_run_file_is_enough_to_repeat_the_run(calibration):
    keys = MEASURED | {"channel.file": snapshots(), "system.antennas_file": network(0.2 * bare_network(1, 4))}
    keys |= {"board.calibration": calibration, "twin.cell_table": COLUMNS}
    setup = load_setup("desk", keys | {"training.statistics_file": make_plan(LOSSLESS).statistics})
    with open_bench(setup) as bench, RunWriter("run.milac", station := BaseStation(setup, bench)) as writer:
        writer.add(block := station.run_block())
    with open_run("run.milac") as run:
        again = run.setup
    assert again == setup
    assert rates(again, {})[0] == block.sum_rate
    assert "<calibration, " in milac("inspect", "run.milac", "--json").stdout


def test_a_written_setup_says_why_it_cannot_be_loaded():
    Path("written.toml").write_text(to_toml(load_setup(LOSSLESS, MEASURED | {"channel.file": snapshots()})), "utf-8")
    with pytest.raises(InputError, match=r"channel\.file is <array 12×4×2, .* passed in Python"):
        load_setup("written.toml")
    assert rates("written.toml", {"channel.file": snapshots()})


def test_a_checkpoint_notices_other_content(monkeypatch):
    def swept(data):
        grid = {"channel": {"recorded": {"model": "measured", "file": data}}}
        return sweep(LOSSLESS, grid, blocks=2, workers=1, out="out").rows

    monkeypatch.setattr("milac_hw.studies._table.save_figure", lambda _, path, __: path.touch())
    first = swept(snapshots())
    monkeypatch.setattr("milac_hw.studies._workers.run_task", None)
    assert swept(snapshots()) == first
    with pytest.raises(InputError, match="holds another sweep"):
        swept(snapshots(2))


def test_labels_stand_for_values():
    methods = {"R-ZF": "rzf", "mine": lambda channel, *_: channel.conj()}
    grid = {"training.snr_db": {"low": 0, "high": 10}, "precoding.method": methods}
    result = sweep(LOSSLESS, grid, blocks=2, workers=1, out="out")
    plain = sweep(LOSSLESS, {"training.snr_db": [0, 10], "precoding.method": ["rzf", "matched"]}, blocks=2, workers=1)
    assert [row["sum_rate"] for row in result.rows] == pytest.approx([row["sum_rate"] for row in plain.rows])
    lines = Path("out/sweep.csv").read_text().splitlines()[1:]
    assert [line.split(",")[:2] for line in lines] == [[snr, name] for snr in ("low", "high") for name in methods]
    assert [text.get_text() for text in result.plot().legends[0].texts] == list(methods)


def test_objects_without_labels_get_short_names():
    setup = load_setup(LOSSLESS, MEASURED | {"channel.file": snapshots()})
    rows = sweep(setup, {"channel.file": [snapshots(), snapshots(2)]}, blocks=2, workers=1).rows
    assert [row["channel.file"] for row in rows] == ["array 12×4×2", "array 12×4×2 #2"]
    assert rows[1]["sum_rate"] == pytest.approx(np.mean(rates(setup, {"channel.file": snapshots(2)})))
    with pytest.raises(InputError, match="must be a list"):
        sweep(setup, {"channel.file": snapshots()})
