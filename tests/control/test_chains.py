"""More RF chains than users."""

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, load_setup, open_bench
from milac_hw.calibration import calibrate
from milac_hw.conformance import conform
from milac_hw.studies import sweep
from support import digital_rzf, milac, milac_json, run_blocks, virtual_lab

SMALL = load_setup("bench", {"board.cell": "ideal"})


@pytest.mark.parametrize("chains", [5, 7, 16])
@pytest.mark.parametrize("architecture", ["single", "cascade"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"precoding__form": "paper"},
        {"board__cell": "lossless"},
        {"board__cell": "lossless", "board__topology": "stem"},
    ],
    ids=str,
)
def test_fewer_frames_give_the_same_error_and_the_same_precoder(chains, architecture, keys):
    station, (block,) = run_blocks(SMALL, system__chains=chains, precoding__architecture=architecture, **keys)
    plan, summary = station.plan, station.summary()
    frames = -(-plan.subspace.dimension // chains)
    assert (block.captures.shape, block.drive.shape) == ((frames, chains, 4), (chains, 4))
    assert (summary["chains"], summary["training_symbols"]) == (chains, 4 * frames)
    assert station.nmse_theory == pytest.approx(run_blocks(SMALL, 0)[0].nmse_theory)
    wanted = digital_rzf(plan.subspace.expand(block.estimate), plan.regularisation)
    powers = np.abs(block.channel.T @ wanted) ** 2 * plan.transmit_w / np.linalg.norm(wanted) ** 2
    np.testing.assert_allclose(block.sinr, 1 / ((powers.sum(axis=1) + plan.noise_w) / powers.diagonal() - 1), rtol=1e-4)


@pytest.mark.parametrize("method", ["rzf", "zf"])
@pytest.mark.parametrize("architecture", ["single", "cascade"])
def test_a_batched_sweep_agrees_with_the_controller_and_the_closed_form(method, architecture):
    setup = load_setup(SMALL, {"precoding.method": method, "precoding.architecture": architecture})
    (row,) = sweep(setup, {"system.chains": [6]}, blocks=200, workers=1).rows
    summary = run_blocks(setup, 200, system__chains=6)[0].summary()
    for name in ("nmse_db", "effective_sum_rate", "insertion_loss_db"):
        assert row[name] == pytest.approx(summary[name], rel=1e-7)
    assert row["batched"]
    assert row["nmse_db"] == pytest.approx(row["nmse_theory_db"], abs=0.25)


@pytest.mark.parametrize("signals", ["baseband", "passband"])
def test_a_lab_conforms_and_runs(signals):
    with virtual_lab("desk", "system.chains=3", f"emulator.signals={signals}") as (lab, bench):
        assert {result.outcome for result in conform(lab.setup, bench, examples=1, only=["S5", "S6", "L1"])} == {
            "passed"
        }
        block = BaseStation(lab.setup, bench).run_block()
    assert block.sum_rate == pytest.approx(run_blocks("desk", system__chains=3)[1][0].measured_sum_rate, rel=0.05)


def test_every_chain_is_calibrated_and_recorded():
    keys = ["system.antennas=4", "system.users=2", "system.chains=3", "training.snr_db=20"]
    with open_bench(setup := load_setup("bench-imperfect", keys)) as bench:
        calibrate(setup, bench).save("board.cal")
    run = ("run", "bench-imperfect", *(f"--set={key}" for key in keys), "--calibration=board.cal", "--blocks=5")
    assert milac_json(*run, "--out=run.milac")["nmse_db"] < -15
    assert milac_json("replay", "run.milac", "--estimator=mmse")["change_db"] < -200
    milac("export", "run.milac")


def test_more_chains_than_antennas_are_refused():
    with pytest.raises(InputError, match="16 antennas"):
        load_setup(SMALL, {"system.chains": 17})
