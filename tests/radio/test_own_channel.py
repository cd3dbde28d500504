"""A user's own channel."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, MilacError, load_setup, make_plan, open_bench
from milac_hw.conformance import conform
from milac_hw.radio import Channel
from milac_hw.records import RunWriter, open_run
from milac_hw.simulator import emulate
from milac_hw.studies import compare, sweep
from support import gaussian, milac, relative, run_blocks

GAINS = np.array([1e-9, 4e-9])
IDEAL = load_setup("desk", {"board.cell": "ideal"})


class Phases(Channel):
    """Not Gaussian: every entry has its user's path gain exactly."""

    def __init__(self, blocks=None, spoiled=None):
        self.blocks, self.spoiled, self.gains, self.asked = blocks, spoiled, GAINS, set()

    def at(self, block):
        self.asked.add(block)
        if block == 3 and self.spoiled:
            return self.spoiled()
        return np.sqrt(self.gains) * np.exp(1j * np.angle(gaussian(block, 4, 2)))


@pytest.mark.parametrize("blocks", [None, 6])
def test_each_block_is_the_channels_own(blocks):
    station, found = run_blocks(IDEAL, 6, channel__model=(channel := Phases(blocks)))
    assert all(np.array_equal(block.channel, channel.at(n)) for n, block in enumerate(found))
    np.testing.assert_allclose(station.plan.path_gains, GAINS)


def test_a_stated_path_gain_scales_it():
    _, (block,) = run_blocks(IDEAL, channel__model=Phases(), channel__path_gain_db=[-80, -100])
    assert relative(block.channel, Phases().at(0) * np.sqrt([1e-8, 1e-10] / GAINS)) < 1e-9


def test_known_statistics_come_from_far_blocks_and_follow_a_changed_channel():
    setup = load_setup(IDEAL, {"channel.model": (channel := Phases())})
    make_plan(setup)
    assert min(channel.asked) >= 1_000_000
    channel.gains = 2 * GAINS
    np.testing.assert_allclose(make_plan(setup).path_gains, 2 * GAINS)
    with pytest.raises(InputError, match="statistics that have seen them"):
        sweep(setup, {"training.snr_db": [0]}, blocks=1_000_001)


@pytest.mark.parametrize("count", [8, 100_001])
def test_each_half_of_a_finite_channel_gets_the_statistics_of_the_other(count):
    class Step(Channel):
        blocks = count

        def at(self, block):
            return np.full((4, 2), 1e-5 if block < (count + 1) // 2 else 2e-5)

    setup = load_setup(IDEAL, {"channel.model": Step()})
    with open_bench(setup) as bench:
        station = BaseStation(setup, bench)
        for station.next_block, gain in (((count - 1) // 2, 4e-10), ((count + 1) // 2, 1e-10)):
            np.testing.assert_allclose(station.run_block().epoch.plan.path_gains, gain)
    with pytest.raises(InputError, match=f"holds {count} snapshots"):
        sweep(setup, {"training.snr_db": [0]}, blocks=count + 1)


def test_learning_reads_only_the_first_blocks():
    keys = {"training__statistics": "learned", "training__learning_blocks": 16, "training__snr_db": 20}
    station, (block,) = run_blocks(IDEAL, channel__model=(channel := Phases()), **keys)
    assert max(channel.asked) == 16
    assert np.array_equal(block.channel, channel.at(16))
    np.testing.assert_allclose(station.plan.path_gains, GAINS, rtol=0.2)


@pytest.mark.parametrize(
    ("spoiled", "message"),
    [
        (lambda: np.ones((2, 4)), r"returned shape \(2, 4\), not \(4, 2\)"),
        (lambda: np.full((4, 2), np.nan), "returned NaN"),
        (lambda: {}["gain"], r"raised KeyError: 'gain' \(test_own_channel.py, line \d+\)"),
    ],
)
def test_a_bad_block_is_named(spoiled, message):
    with pytest.raises(InputError, match=rf"^in block 3, the channel \S*Phases {message}"):
        run_blocks(IDEAL, 4, channel__model=Phases(spoiled=spoiled))


def test_what_is_no_channel_is_refused():
    class Forgetful(Channel):
        rng = np.random.default_rng(1)

        def at(self, _):
            return self.rng.normal(size=(4, 2))

    for given, message in (
        (Phases, "not the class Phases"),
        (np.ones((4, 2)), "subclass of Channel, not ndarray"),
        (Phases(blocks=2.5), "whole number"),
        (Forgetful(), "two different matrices"),
    ):
        with pytest.raises(InputError, match=message):
            run_blocks(IDEAL, channel__model=given)


def test_it_drives_the_virtual_lab():
    setup = load_setup(IDEAL, {"channel.model": Phases(spoiled=lambda: 1 / 0), "training.snr_db": 50})
    with emulate(setup) as lab, open_bench(lab.setup) as bench:
        station = BaseStation(lab.setup, bench)
        for number in range(3):
            assert relative(station.plan.subspace.expand(station.run_block().estimate), Phases().at(number)) < 0.03
        with pytest.raises(MilacError, match=r"block 3, .* ZeroDivisionError"):
            station.run_block()


def test_a_run_file_keeps_only_its_name():
    setup = load_setup(IDEAL, {"channel.model": Phases()})
    with open_bench(setup) as bench, RunWriter("run.milac", station := BaseStation(setup, bench)) as writer:
        writer.add(station.run_block())
    milac("replay", "run.milac")
    with open_run("run.milac") as run:
        assert run.setup.channel.model.endswith(":Phases")
        with pytest.raises(InputError, match="keeps only the name of its class"):
            make_plan(run.setup)
        assert run_blocks(run.setup, channel__model=Phases())[1][0].sum_rate == run[0].sum_rate


def test_studies_do_not_take_it_for_gaussian():
    setup = load_setup(IDEAL, {"channel.model": Phases()})
    ours, own = sweep(IDEAL, {"channel.model": ["iid", Phases()]}, blocks=2, workers=1).rows
    assert (ours["batched"], own["batched"], own["channel.model"]) == (True, False, "Phases")
    assert own["sum_rate"] == pytest.approx(np.mean([block.sum_rate for block in run_blocks(setup, 2)[1]]))
    digital = compare(load_setup(setup, {"channel.model": Phases(2)}), workers=1, paper_conventions=True).rows[0]
    blocks = run_blocks(setup, 2, channel__model=Phases(2), training__scheme="digital")[1]
    assert digital["sum_rate"] == pytest.approx(np.mean([block.sum_rate for block in blocks]))


SCRIPT = """
import json, sys
import numpy as np
from milac_hw import load_setup, open_bench
from milac_hw.calibration import calibrate
from milac_hw.radio import Channel
from milac_hw.studies import sweep

class Mine(Channel):
    blocks = 12

    def at(self, block):
        return 3e-5 * np.exp(2j * np.pi * np.random.default_rng(block).random((4, 2)))

def rates(keys, calibration, **options):
    grid = {"board.calibration": {"nominal": None, "calibrated": calibration}}
    return [row["sum_rate"] for row in sweep(load_setup(setup, keys), grid, blocks=2, **options).rows]

setup = load_setup("desk", {"twin.cell_spread": 0.1, "twin.line_phase_deg": 360, "training.snr_db": 20})
with open_bench(setup) as bench:
    calibration = calibrate(setup, bench, states=12)
found = [rates({"channel.model": Mine()}, calibration, **options) for options in json.loads(sys.argv[1])]
calibration.save("board.cal")
np.save("h.npy", [Mine().at(block) for block in range(12)])
print(json.dumps([rates({"channel.model": "measured", "channel.file": "h.npy"}, "board.cal", workers=1), *found]))
"""


def printed_by(script, *arguments):
    Path("study.py").write_text(script)
    done = subprocess.run([sys.executable, "study.py", *arguments], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_scripts_calibration_and_channel_reach_two_workers():
    from_files, one, two = printed_by(SCRIPT, '[{"workers": 1}, {"workers": 2}]')
    assert one == two == pytest.approx(from_files, rel=1e-4)
    assert two[1] > two[0] + 1


def test_they_reach_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", silence_logs=50, **options) as cluster:
        from_files, on_cluster = printed_by(SCRIPT, json.dumps([{"scheduler": cluster.scheduler_address}]))
    assert on_cluster == pytest.approx(from_files, rel=1e-4)


RESUMED = """
import numpy as np
from milac_hw import load_setup
from milac_hw.radio import Channel
from milac_hw.setup._loading import with_functions

class Mine(Channel):
    def __init__(self, gain):
        self.gain = gain

    def at(self, block):
        return self.gain * np.ones((4, 2))

print([int(with_functions(load_setup("desk", {"channel.model": Mine(gain)}))[1], 16) for gain in (1, 2)])
"""


def test_a_checkpoint_knows_a_scripts_channel_again_and_tells_it_from_another():
    first, again = printed_by(RESUMED), printed_by(RESUMED)
    assert first == again
    assert first[0] != first[1]


def test_conformance_takes_a_channel_that_never_changes():
    class Still(Channel):
        def at(self, _):
            return Phases().at(0)

    with open_bench(setup := load_setup(IDEAL, {"channel.model": Still()})) as bench:
        results = conform(setup, bench, only=["C1", "L1"], examples=2)
        assert [result.outcome for result in results] == ["passed", "skipped"]
