"""WMMSE, the hybrid baselines, the counts, and the power model."""

from pathlib import Path

import numpy as np
import pytest

from milac_hw import BaseStation, load_setup, make_plan
from milac_hw.maths import synthesise
from milac_hw.radio._precoding import RZF, WMMSE
from milac_hw.studies import sweep
from support import digital_rzf, gaussian, milac, run_blocks, virtual_lab

HYBRID = {"board__cell": "phase-shifter"}


def summary(*arguments, **keys):
    return run_blocks(*arguments, **keys)[0].summary()


def rate(channel, weights, noise=1.0):
    heard = np.abs(channel.T @ weights / np.linalg.norm(weights)) ** 2
    return np.log2(1 + heard.diagonal() / (heard.sum(axis=1) - heard.diagonal() + noise)).sum()


def wmmse_by_bisection(channel):
    """Shi, Razaviyayn, Luo and He (2011), at the antennas, for unit power and noise, from two starts."""
    regularised = digital_rzf(channel, channel.shape[1])
    starts = channel.conj(), regularised / np.linalg.norm(regularised, axis=0)
    return max((iterated(channel, own / np.linalg.norm(own)) for own in starts), key=lambda own: rate(channel, own))


def iterated(channel, weights):
    for _ in range(80):
        heard = channel.T @ weights
        receivers = heard.diagonal() / ((np.abs(heard) ** 2).sum(axis=1) + 1)
        priorities = 1 / (1 - receivers.conj() * heard.diagonal()).real
        values, vectors = np.linalg.eigh((channel.conj() * priorities * np.abs(receivers) ** 2) @ channel.T)
        pull, low, high = vectors.conj().T @ channel.conj() * (priorities * receivers), 1e-9, 1e4
        for _ in range(30):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if np.linalg.norm(pull / (values[:, None] + middle)) > 1 else (low, middle)
        weights = vectors @ (pull / (values[:, None] + high))
    return weights


@pytest.mark.parametrize("snr", [0.1, 3, 100])
def test_wmmse_matches_an_independent_implementation(snr):
    channels = np.sqrt(snr) * gaussian(1, 6, 6, 4) * [3, 1, 0.5, 0.1]
    own, reference, regularised = (
        np.mean([rate(channel, method(channel)) for channel in channels])
        for method in (lambda h: WMMSE(h, 1, 1), wmmse_by_bisection, lambda h: RZF(h, 1, 1))
    )
    assert own == pytest.approx(reference, rel=0.01)
    assert own > regularised


@pytest.mark.parametrize("architecture", ["single", "cascade"])
@pytest.mark.parametrize(("cell", "share"), [("ideal", 0.999), ("lossless", 0.999), ("varactor", 0.97)])
def test_wmmse_runs_on_every_board(cell, share, architecture):
    keys = {
        "channel__path_gain_db": [-95, -100, -110, -125],
        "training__estimator": "perfect",
        "channel__rank_floor": 1e-6,
    }
    _, blocks = run_blocks(
        "bench", 4, **keys, board__cell=cell, precoding__architecture=architecture, precoding__method="wmmse"
    )
    reference = [rate(h, wmmse_by_bisection(h)) for h in (block.channel / np.sqrt(1e-11) for block in blocks)]
    assert sum(block.sum_rate for block in blocks) > share * sum(reference)


@pytest.mark.parametrize("method", ["rzf", "wmmse"])
def test_a_batched_sweep_gives_the_controllers_rate_and_power(method):
    setup = load_setup("bench", {"board.cell": "ideal", "precoding.method": method})
    (row,), found = sweep(setup, {"training.snr_db": [0]}, blocks=5, workers=1).rows, summary(setup, 5)
    assert row["batched"]
    for name in ("sum_rate", "sum_rate_at_drive", "power_w", "bits_per_joule"):
        assert row[name] == pytest.approx(found[name], rel=1e-4)


@pytest.mark.parametrize(
    ("topology", "loss_db"), [("full", 3 + 0.3 * 6 + 10 * np.log10(4)), ("subarrays", 3 + 0.3 * 2)]
)
def test_a_phase_shifter_network_loses_what_its_parts_do(topology, loss_db):
    model = make_plan(load_setup("bench", {"board.cell": "phase-shifter", "board.topology": topology})).models["main"]
    through = model.scattering(np.arange(len(model.topology.pairs)) % 64)[4:, :4]
    assert -20 * np.log10(np.linalg.norm(through, axis=0)) == pytest.approx([loss_db] * 4)
    assert through[1, 0] / through[0, 0] == pytest.approx(np.exp(-2j * np.pi / 64))


def test_twice_the_chains_give_a_hybrid_any_precoder():
    model = make_plan(
        load_setup("bench", {"board.cell": "phase-shifter", "board.bits": 12, "system.chains": 8})
    ).models["main"]
    assert synthesise(5 * gaussian(1, 16, 4), model).error_db < -35


def test_the_hybrid_beats_the_phases_of_its_estimate():
    _, blocks = run_blocks("bench", 10, **HYBRID, training__estimator="perfect", channel__rank_floor=1e-6)
    plain = []
    for block in blocks:
        beams = np.linalg.qr(np.exp(-1j * np.angle(block.channel)))[0]
        plain.append(rate(block.channel, beams @ digital_rzf(beams.T @ block.channel, 4e-11), 1e-11))
    assert sum(block.sum_rate for block in blocks) > 1.02 * sum(plain)


def test_a_hybrid_runs_over_visa_and_is_recorded():
    with virtual_lab("desk", "board.cell=phase-shifter") as (lab, bench):
        assert BaseStation(lab.setup, bench).run_block().sum_rate > 3
    milac("run", "desk", "--set=board.cell=phase-shifter", "--blocks=2", "--out=r.milac")
    milac("report", "r.milac")
    assert "Not drawn" not in Path("r.html").read_text()


def test_tuning_and_mixing_are_counted():
    paper, real, lossless = (
        summary(name, 2, **keys)["operations"]
        for name, keys in (("paper", {}), ("bench", {}), ("bench", {"board__cell": "lossless"}))
    )
    assert paper["synthesis"] == 0
    mixing = 8 * 4 * 4 * 1500
    assert real["synthesis"] > mixing + 5 * 8 * 20**3 / 3
    assert real["synthesis"] > lossless["synthesis"] > mixing
    assert real["total"] == sum(real[name] for name in ("estimation", "beamforming", "normalisation", "synthesis"))
    assert f"{real['total']:,} per block" in milac("run", "bench", "--blocks=2").stdout


def test_the_power_is_the_sum_of_its_parts():
    keys = {"power__amplifier_efficiency": 0.25, "power__dac_bits": 8, "twin__adc_bits": 12, "power__cell_w": 1e-3}
    before, behind = (summary("desk", **keys, power__amplifiers=place) for place in ("before", "behind"))
    sending, parts = 1 - 4 / 1500, before["power_parts"]
    assert parts["amplifiers_w"] == pytest.approx(4 * sending * 10 ** (before["amplifier_gain_db"] / 10) + 0.02)
    assert behind["power_parts"]["amplifiers_w"] == pytest.approx(4 * sending + 0.04)
    converter = sending * (1.5e-5 * 256 + 9e-12 * 8 * 2e6) + (1 - sending) * 494e-15 * 4096 * 2e6
    assert (parts["converters_w"], parts["cells_w"]) == pytest.approx((4 * converter, 0.021))
    assert parts["host_w"] == pytest.approx(before["operations"]["total"] / 1.5e-3 / 75e9)
    assert before["bits_per_joule"] == pytest.approx(before["effective_sum_rate"] * 1e6 / sum(parts.values()))


def test_coarse_transmit_converters_cost_the_rate_that_is_measured():
    keys = {"training__snr_db": 30, "downlink__modulation": "qpsk", "downlink__data_symbols": 20_000}
    (fine,), (coarse,) = (run_blocks("bench", **keys, twin__dac_bits=bits)[1] for bits in (14, 3))
    assert coarse.sum_rate < 0.8 * fine.sum_rate
    assert coarse.evm**2 == pytest.approx(np.mean(1 / coarse.sinr), rel=0.25)


def test_a_butler_matrix_gives_the_beams_that_a_search_of_all_would_choose():
    model = make_plan(load_setup("bench", {"board.cell": "butler"})).models["main"]
    beams = np.exp(2j * np.pi * np.outer(np.arange(16), np.arange(16) + 0.5) / 16) / 4
    found = synthesise(beams[:, [3, 9, 14, 6]] @ gaussian(1, 4, 4) + 0.01 * gaussian(2, 16, 4), model)
    assert sorted(found.configuration) == [3, 6, 9, 14]
    through = model.scattering(found.configuration)[4:, :4]
    np.testing.assert_allclose(through, beams[:, found.configuration] * 10 ** (-(1 + 4 * 0.3) / 20), atol=1e-12)
