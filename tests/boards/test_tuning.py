"""Tuning real boards for the rate, the loss that it counts, and port lines."""

import numpy as np
import pytest

from milac_hw import InputError, compile_matrix, load_setup, make_plan, open_bench
from milac_hw._progress import listening
from milac_hw.analysis._scoring import measured_sinrs
from milac_hw.circuits._network import Load
from milac_hw.maths import synthesise
from milac_hw.studies import sweep
from milac_hw.tuning._aims import Information, Match, Price, Rate
from support import digital_rzf, gaussian, needs_ngspice, ngspice_s, orthonormal, relative, run_blocks

PERFECT = {"training__estimator": "perfect"}
FAR = np.exp(1j * np.pi * np.outer(np.arange(16), [0.5, 0.625, 0.75, 0.875]))
AIMS = {
    "rate": Rate(3 * gaussian(1, 4, 2), Price(1, 0.02)),
    "rate at drive": Rate(3 * gaussian(1, 4, 2), Price(0, 1)),
    "information": Information(gaussian(2, 4, 3), np.array([9, 2, 0.1]), Price(1, 0.1)),
    "match": Match(gaussian(3, 4, 2), 0.01, "full"),
    "match by phase": Match(gaussian(3, 4, 2), 0.01, "phase"),
}


def summary(*arguments, **keys):
    return run_blocks(*arguments, **keys)[0].summary()


@pytest.mark.parametrize("aim", AIMS.values(), ids=AIMS)
@pytest.mark.parametrize(
    "keys", [{}, {"board.topology": "stem"}, {"board.layout": "crossbar"}, {"board.layout": "mesh"}]
)
def test_gradients_are_those_of_the_solved_circuit(aim, keys):
    model = make_plan(load_setup("desk", keys | {"board.port_lines": [10, 20, 30, 50, 80, 130]})).models["main"]
    coupling = 0.1 * gaussian(4, 4, 4)
    load, codes = Load(coupling + coupling.T, gaussian(5, 4, 4)), np.arange(len(model.topology.pairs)) * 150 % 4096
    respond, values = model.circuit(load, rough=False).respond, model.cell_admittances(codes)
    response, pull_back = respond(values)
    assert relative(response, model.loaded(codes, load).through) < 1e-10
    step = 1e-9 * gaussian(6, len(values))
    change = (aim(respond(values + step)[0])[0] - aim(respond(values - step)[0])[0]) / 2
    assert (pull_back(aim(response)[1]) @ step).real == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("layout", ["point", "crossbar", "mesh"])
@pytest.mark.parametrize("frequency_hz", [1e9, 1.04e9])
def test_the_one_solve_agrees_with_the_twin_at_any_frequency(layout, frequency_hz):
    setup = load_setup("desk", {"board.layout": layout, "board.port_lines": [10, 20, 30, 50, 80, 130]})
    model, coupling = make_plan(setup).models["main"], 0.1 * gaussian(4, 4, 4)
    codes, load = np.arange(len(model.topology.pairs)) * 150 % 4096, Load(coupling + coupling.T, gaussian(5, 3, 4))
    with open_bench(setup) as bench:
        bench.boards["main"].store(0, codes)
        bench.boards["main"].select(0)
        true = bench.analyzers["main"].measure(frequency_hz).s[0]
    admittances = model.law.admittance(model.by_cell(codes), frequency_hz)
    assert relative(model.circuit(frequency_hz=frequency_hz).solve(admittances).s, true) < 1e-10
    to_antennas = load.through @ np.linalg.solve(np.eye(4) - true[2:, 2:] @ load.reflection, true[2:, :2])
    assert relative(model.circuit(load, frequency_hz=frequency_hz).solve(admittances).s, to_antennas) < 1e-10


@pytest.mark.parametrize("layout", ["point", "crossbar"])
def test_the_released_derivatives_of_a_response(layout):
    model = make_plan(load_setup("desk", {"board.layout": layout})).models["main"]
    respond, values = model.response(Load(None, gaussian(5, 3, 4))), model.cell_admittances(np.arange(21) * 150)
    left, right = respond(values)[1]()
    step = 1e-9 * gaussian(6, 21)
    change = (respond(values + step)[0] - respond(values - step)[0]) / 2
    assert relative(-50 * (left * step) @ right.T, change) < 1e-5


@pytest.mark.parametrize(
    ("keys", "blocks", "share"),
    [
        ({}, 20, 0.98),
        ({"precoding__power": "drive"}, 60, 0.8),
        ({"board__bits": 4}, 20, 0.98),
        ({"board__cell": "dtc"}, 20, 0.97),
        ({"precoding__architecture": "cascade"}, 20, 0.98),
        ({"system__antennas": 64, "system__users": 8}, 4, 0.97),
    ],
)
def test_a_tuned_board_keeps_its_share_of_an_independent_digital_rate(keys, blocks, share):
    station, found = run_blocks("bench", blocks, **PERFECT, **keys)
    rates = []
    for block in found:
        weights = digital_rzf(block.channel, 1e-11 * block.channel.shape[1])
        heard = np.abs(block.channel.T @ weights / np.linalg.norm(weights)) ** 2
        rates.append(np.log2(1 + heard.diagonal() / (heard.sum(axis=1) - heard.diagonal() + 1e-11)).sum())
    assert station.summary()["sum_rate"] > share * np.mean(rates)


@pytest.mark.parametrize("power", ["radiated", "drive"])
def test_both_rates_follow_from_the_boards_s_matrix(power):
    station, (block,) = run_blocks("desk", precoding__power=power)
    beams = station.plan.models["main"].scattering(block.configuration)[2:, :2] @ block.drive
    heard = np.abs(block.channel.T @ beams) ** 2
    for rate, held in ((block.sum_rate_radiated, beams), (block.sum_rate_at_drive, block.drive)):
        noise = 1e-11 * np.linalg.norm(held) ** 2
        assert rate == pytest.approx(np.log2(1 + heard.diagonal() / (heard.sum(1) - heard.diagonal() + noise)).sum())
    assert np.linalg.norm(block.drive if power == "drive" else beams) == pytest.approx(1)
    assert block.sum_rate == (block.sum_rate_at_drive if power == "drive" else block.sum_rate_radiated)
    gains = np.sqrt(heard.diagonal())
    rescaled = [np.log2(1 + own).sum() for own in measured_sinrs(station.plan, station._precoding, gains, block.sinr)]
    assert rescaled == pytest.approx([block.sum_rate_radiated, block.sum_rate_at_drive])


@pytest.mark.parametrize("architecture", ["single", "cascade"])
@pytest.mark.parametrize("cell", ["ideal", "lossless", "varactor"])
def test_designing_for_equal_drive_gains_at_equal_drive(cell, architecture):
    keys = PERFECT | {"board__cell": cell, "precoding__architecture": architecture}
    radiated, drive = (summary("bench", 6, **keys, precoding__power=power) for power in ("radiated", "drive"))
    assert drive["sum_rate"] > radiated["sum_rate_at_drive"] * (0.9999 if cell == "lossless" else 1.03)


def test_a_batched_sweep_counts_the_loss_as_the_controller_does():
    setup = load_setup("bench", {"board.cell": "ideal"})
    (row,) = sweep(setup, {"training.snr_db": [0]}, blocks=5, workers=1).rows
    assert row["batched"]
    assert row["sum_rate_at_drive"] == pytest.approx(summary(setup, 5)["sum_rate_at_drive"])
    assert row["sum_rate_at_drive"] < 0.9 * row["sum_rate"]


def test_a_users_precoder_still_gets_its_span():
    wanted = orthonormal(3, 16, 4)
    _, (block,) = run_blocks("bench", precoding__method=lambda *_: wanted)
    assert block.synthesis_error_db < -30


def test_a_large_board_is_compiled_and_names_the_cell_size():
    steps = []
    with listening(steps.append):
        found = compile_matrix(target := orthonormal(1, 64, 8), load_setup("bench"))
    assert relative(found.scattering[8:, :8] @ found.digital / (2 * found.gain), target) < 0.14
    assert "the admittance" in found.synthesis.advice
    assert steps


def test_a_chirp_mends_beams_far_from_broadside():
    plain, turned = (
        make_plan(load_setup("bench", {"board.port_lines": own})).models["main"] for own in (None, "chirp")
    )
    assert 'port_lines = "chirp"' in synthesise(FAR, plain).advice
    assert synthesise(FAR, turned).error_db < -50
    codes, turns = np.arange(210) * 19, np.exp(1j * np.pi * np.arange(16) ** 2 / 16)
    assert relative(turned.scattering(codes)[4:, :4], turns[:, None] * plain.scattering(codes)[4:, :4]) < 1e-12


@needs_ngspice
@pytest.mark.parametrize("layout", ["point", "crossbar"])
def test_port_lines_are_in_the_netlist(layout, tmp_path):
    setup = load_setup("desk", {"board.port_lines": [0, 20, 400, 75, 180, 10], "board.layout": layout})
    found = compile_matrix(gaussian(1, 4, 2), setup)
    found.save(tmp_path / "out")
    assert relative(ngspice_s((tmp_path / "out/network.cir").read_text(), 6, 1e9), found.scattering) < 1e-6
    assert found.bandwidth_hz is not None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"board.port_lines": "sweep"}, "chirp"),
        ({"board.port_lines": [1, 2]}, "6 ports"),
        ({"board.port_lines": "chirp", "board.cell": "ideal"}, "takes no"),
    ],
)
def test_bad_port_lines_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(load_setup("desk", keys))
