"""The one-pass tuners, against the search, dense solves and finite differences."""

from pathlib import Path

import attrs
import numpy as np
import pytest

from milac_hw import BaseStation, InputError, load_setup, make_plan, open_bench
from milac_hw._progress import listening
from milac_hw.circuits._network import Load, array_load, terminate
from milac_hw.circuits._reduced import reduced_to
from milac_hw.tuning import load_tuner
from milac_hw.tuning._aims import Price, Rate, rates_and_gradients
from milac_hw.tuning._closed_form import ClosedForm, _Constants
from milac_hw.tuning._perceptron import Perceptron, Trainer
from support import calibrated, gaussian, milac, milac_json, relative

DIRECT = {"precoding.tuning": "direct", "precoding.power": "drive"}
# Too many cells to solve in each block, and few enough to train on in a second.
ETCHED = {"system.antennas": 8, "system.users": 2, "board.layout": "crossbar", "board.pitch_m": 3.5e-3}
ETCHED |= {"system.frequency_hz": 9e8, "board.inductor_h": 16.4e-9, "precoding.tuner_draws": 16_000}


def played(name, keys, blocks):
    setup = load_setup(name, keys)
    with open_bench(setup) as bench:
        station = BaseStation(setup, bench, forecasts=False)
        for _ in range(blocks):
            station.run_block()
    return station


def share_of_search(name, keys, blocks=30):
    """Both see the same channels and noise, on the twin."""
    direct = played(name, DIRECT | keys, blocks)
    search = played(name, DIRECT | keys | {"precoding.tuning": "search"}, blocks)
    return direct.summary()["sum_rate"] / search.summary()["sum_rate"], direct


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ({}, 0.95),
        ({"precoding.power": "radiated", "training.snr_db": 30}, 0.95),
        ({"system.chains": 6}, 0.94),
        ({"precoding.architecture": "cascade"}, 0.89),
    ],
)
def test_the_closed_form_keeps_the_searchs_rate_with_fewer_operations_than_digital(keys, least):
    share, station = share_of_search("bench", keys)
    summary = station.summary()
    assert share > least
    assert summary["tuner"] == {"method": "closed form", "share": pytest.approx(share, abs=0.04)}
    assert summary["operations"]["total"] < summary["operations"]["digital_total"] / 2


def test_the_closed_form_allows_for_a_calibrated_boards_lines_and_stuck_cells():
    keys = {"twin.stuck_cells": 5}
    keys["board.calibration"] = calibrated(load_setup("bench-imperfect", keys))
    assert share_of_search("bench-imperfect", keys)[0] > 0.88


def test_the_papers_size_takes_fewer_operations_than_digital():
    plan = make_plan(load_setup("bench", {"system.antennas": 256, "system.users": 16}))
    setter = ClosedForm(plan.models["main"], Load()).setter({"constants": np.array(_Constants())})
    own = plan.operations.total + setter(gaussian(1, 256, 16)).operations
    assert 4 * 272**3 / 3 < own < plan.operations.digital_total


@pytest.mark.parametrize("keys", [{"board.port_lines": "chirp"}, ETCHED])
@pytest.mark.parametrize("mismatched", [False, True])
def test_the_symmetric_solve_is_the_terminated_scattering_matrix(keys, mismatched):
    model = make_plan(load_setup("bench", keys)).models["main"]
    coupling = 0.05 * gaussian(2, model.topology.outputs, model.topology.outputs)
    load = array_load(coupling + coupling.T) if mismatched else Load()
    codes = np.random.default_rng(3).integers(4096, size=len(model.topology.pairs))
    expected = terminate(model.scattering(codes), model.topology.inputs, load)[1]
    assert relative(model.circuit(load).transmission(model.cell_admittances(codes)), expected) < 1e-9


def test_a_reduced_circuit_is_as_accurate_as_asked_and_has_its_own_gradient():
    model, rng = make_plan(load_setup("bench", ETCHED)).models["main"], np.random.default_rng(4)
    circuit = model.circuit(Load())
    rough, fine = reduced_to(circuit, model.curves, [-20, -50], rng)
    admittances = model.curves.sampled(rng.uniform(-1, 1, (5, 55)))[0]
    exact, by_s = [circuit.solve(own) for own in admittances], gaussian(5, 5, 8, 2)
    found, pull_back = fine.respond(admittances)
    assert relative(found, np.array([own.s for own in exact])) < 5e-3
    assert relative(pull_back(by_s), np.array([own.pull_back(by) for own, by in zip(exact, by_s, strict=True)])) < 0.02
    assert relative(rough.respond(admittances)[0], found) < 0.15
    assert rough.operations < fine.operations / 2


@pytest.mark.parametrize("price", [Price(0, 1), Price(1, 0.02)])
def test_the_batched_gradient_is_that_of_the_rate(price):
    responses, channels = gaussian(6, 3, 7, 4), gaussian(7, 3, 7, 2)
    each = [Rate(channel, price)(response)[1] for response, channel in zip(responses, channels, strict=True)]
    assert relative(rates_and_gradients(responses, channels, price)[1], np.array(each)) < 1e-9


def test_the_networks_gradient_is_that_of_finite_differences():
    rng = np.random.default_rng(8)
    network, inputs = Perceptron.random([3, 5, 5, 5, 2], rng), rng.standard_normal((4, 3))
    outputs, pull_back = network.respond(inputs)
    assert relative(network(inputs), outputs) < 1e-9
    for values, gradient in zip(network.weights + network.biases, pull_back(outputs), strict=True):
        before, costs, direction = values.copy(), [], np.sign(gradient)
        for step in (1e-3, -1e-3):
            values[:] = before + step * direction
            costs.append((network(inputs) ** 2).sum() / 2)
        values[:] = before
        assert (costs[0] - costs[1]) / 2e-3 == pytest.approx(np.abs(gradient).sum(), rel=0.01)


def test_a_learned_map_serves_an_etched_board_and_knows_its_own_error():
    said = []
    with listening(said.append):
        share, station = share_of_search("bench", ETCHED | {"precoding.tuner_draws": 16_001})
    assert share > 0.85
    assert station.precoder.tuner.method == "learned map"
    assert station.precoder.tuner_share == pytest.approx(share, abs=0.06)
    assert "training the one-pass tuner: 50%" in said
    model, estimates = station.plan.models["main"], [station.plan.subspace.project(gaussian(n, 8, 2)) for n in range(9)]
    scale = np.sqrt(np.concatenate([group.eigenvalues for group in station.plan.subspace.groups]))[:, None]
    precodings = [station.precoder.design(2e-5 * scale * estimate) for estimate in estimates]
    solved = np.array([model.scattering(own.configuration)[2:, :2] for own in precodings])
    error = relative(np.array([own.transfer for own in precodings]), solved) ** 2
    assert error / 3 < precodings[0].transfer_error < 3 * error


def test_the_extra_frame_mends_a_poor_prediction_and_is_paid_for():
    keys = DIRECT | ETCHED | {"training.snr_db": 30, "system.transmit_dbm": 45, "precoding.tuner_draws": 4000}
    predicted = played("bench", keys, 30).summary()
    measured = played("bench", keys | {"precoding.renew_digital": True}, 30).summary()
    assert measured["sum_rate"] > 1.1 * predicted["sum_rate"]
    assert measured["effective_sum_rate"] / measured["sum_rate"] == pytest.approx(predicted["data_share"] - 2 / 1500)
    assert any("renew_digital = true may help" in advice for advice in predicted["advice"])


def test_a_saved_tuner_is_used_without_fitting_is_refused_for_another_board_and_goes_stale():
    command = ["run", "desk", "--blocks", 3, "--set", "precoding.tuning=direct", "--set", "precoding.power=drive"]
    first = milac_json(*command, "--set", "precoding.tuner_draws=12000", "--save-tuner", "desk.tuner")
    command += ["--set", "precoding.tuner_file=desk.tuner"]
    again = milac_json(*command)
    assert (again["sum_rate"], again["tuner"]) == (first["sum_rate"], first["tuner"])
    assert milac_json("inspect", "desk.tuner")["share"] == first["tuner"]["share"]
    assert "fitted for another board" in milac(*command, "--set", "board.inductor_h=12e-9", status=2).stderr
    moved = milac_json(*command, "--set", "channel.angles_deg=[60, 75]")
    assert any("desk.tuner is stale" in advice for advice in moved["advice"])
    assert not any("stale" in advice for advice in again["advice"])
    tuner = load_tuner("desk.tuner")
    assert played("desk", DIRECT | {"precoding.tuner_file": tuner}, 3).summary()["sum_rate"] == first["sum_rate"]
    with pytest.raises(InputError, match="does not hold a learned map"):
        played("desk", DIRECT | {"precoding.tuner_file": attrs.evolve(tuner, parameters={})}, 1)
    Path("cut.tuner").write_bytes(Path("desk.tuner").read_bytes()[:-200])
    with pytest.raises(InputError, match=r"cut\.tuner"):
        load_tuner("cut.tuner")


def test_a_stale_tuner_from_earlier_statistics_is_fitted_again_and_a_good_one_is_kept():
    keys = DIRECT | ETCHED | {"precoding.tuner_draws": 4000}
    tuner = played("bench", keys, 0).precoder.tuner
    for more, kept in (({"training.snr_db": 0.1}, True), ({"channel.angles_deg": [60, 75]}, False)):
        plan = attrs.evolve(make_plan(load_setup("bench", keys | more)), tuner=tuner)
        beamformer = plan.models["main"].beamformer(plan.loop.goal, plan.subspace, plan.array)
        assert (beamformer.tuner is tuner) == kept
        assert not any("stale" in advice for advice in beamformer.advice)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"board.cell": "phase-shifter"}, "this board is of another kind"),
        ({"board.topology": "stem", "system.antennas": 64, "system.users": 8}, "serves up to 600 cells"),
        ({"board.mixing": "phase"}, "need a digital matrix"),
    ],
)
def test_a_board_that_no_method_serves_is_refused_before_it_is_opened(keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(load_setup("bench", DIRECT | keys))


def test_boards_with_exact_closed_forms_need_no_tuner():
    assert share_of_search("bench", {"board.cell": "lossless"}, 2)[0] == 1
    assert "no tuner to save" in milac("run", "--set", "precoding.tuning=direct", "--save-tuner", "t", status=2).stderr


@pytest.mark.parametrize("size", [1, 1e-24, 1e-40, 0])
def test_a_training_step_stays_small_however_faint_the_gradient(size):
    """On a very lossy board every output may saturate, and the gradient then fades away."""
    rng = np.random.default_rng(1)
    network = Perceptron.random([5, 7, 3], rng)
    before = [own.copy() for own in network.weights + network.biases]
    Trainer(network, 100).step([(size * rng.standard_normal(own.shape)).astype(np.float32) for own in before])
    for old, new in zip(before, network.weights + network.biases, strict=True):
        assert np.abs(new - old).max() < 1e-3
