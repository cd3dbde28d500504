"""The twin across a band, against convolutions, closed forms and ngspice."""

from pathlib import Path

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, compile_matrix, load_setup, open_bench
from milac_hw.radio._interpolation import interpolant
from milac_hw.simulator._board import TwinBoard
from support import Paths, band, gaussian, heard, needs_ngspice, ngspice_s, ofdm_samples, ofdm_symbols, relative

N, PREFIX = 16, 4
QUIET = {"system.noise_dbm": -300}
DIGITAL = {"training.scheme": "digital", "system.subcarriers": N, "system.prefix_samples": PREFIX}


def through(channel, direction, burst):
    with open_bench(load_setup("desk", DIGITAL | QUIET | {"channel.model": channel})) as bench:
        gains = channel.gains(0)
        return heard(bench, direction, burst), gains if direction == "uplink" else gains.swapaxes(1, 2)


def convolved(gains, delays, burst):
    taps = np.zeros((max(delays) + 1, *gains.shape[1:]), complex)
    taps[delays] = gains
    rows = [
        sum(np.convolve(own, sent) for own, sent in zip(row, burst, strict=True)) for row in taps.transpose(1, 2, 0)
    ]
    return np.array(rows)[:, : burst.shape[1]]


@pytest.mark.parametrize(("direction", "channels"), [("uplink", 2), ("downlink", 4)])
@pytest.mark.parametrize("delays", [[0, 1, 4], [0, 2, 5], [1, 7, 15]])
def test_each_subcarrier_gets_what_a_convolution_gives(direction, channels, delays):
    symbols, channel = gaussian(1, N, channels, 6), Paths(delays, N)
    found, gains = through(channel, direction, burst := ofdm_samples(symbols, PREFIX))
    expected = ofdm_symbols(convolved(gains, delays, burst), N, PREFIX)
    assert relative(ofdm_symbols(found, N, PREFIX), expected) < 1e-9
    response = channel.at(0) if direction == "uplink" else channel.at(0).swapaxes(1, 2)
    assert (relative(response @ symbols, expected) > 0.05) == (max(delays) > PREFIX)


def test_paths_between_the_samples_act_as_they_do_on_the_continuous_waveform():
    symbols, delays = gaussian(2, N, 2, 6), [0.3, 3.9, 6.2, 9.7]
    found, gains = through(Paths(delays, N), "uplink", ofdm_samples(symbols, PREFIX))
    arrived = sum(gain @ ofdm_samples(symbols, PREFIX, delay) for gain, delay in zip(gains, delays, strict=True))
    assert relative(ofdm_symbols(found, N, PREFIX), ofdm_symbols(arrived, N, PREFIX)) < 1e-9


def test_a_burst_without_cyclic_prefixes_gets_no_benefit_from_them():
    burst, delays = gaussian(3, 2, 6 * (N + PREFIX)), [0, 1, 3]
    found, gains = through(Paths(delays, N), "uplink", burst)
    assert relative(ofdm_symbols(found, N, PREFIX), ofdm_symbols(convolved(gains, delays, burst), N, PREFIX)) < 1e-9


def test_the_probe_counts_the_interference_that_the_users_measure():
    keys = DIGITAL | {"training.estimator": "perfect", "system.noise_dbm": -130, "downlink.sounding_symbols": 16_000}
    rates = {}
    for prefix in (PREFIX, 8):
        setup = load_setup("desk", keys | {"channel.model": Paths([0, 2, 8], N), "system.prefix_samples": prefix})
        with open_bench(setup) as bench:
            block = BaseStation(setup, bench).run_block()
        assert block.measured_sum_rate == pytest.approx(block.sum_rate, rel=0.02)
        rates[prefix] = block.sum_rate
    assert rates[PREFIX] < 0.5 * rates[8]


def channels(count, keys):
    with open_bench(load_setup("bench", keys | {"training.scheme": "digital"})) as bench:
        for block in range(count):
            bench.channel_emulator.set_block(block)
            yield bench.probe.channel()


def test_a_modelled_channel_has_the_correlation_of_an_exponential_profile():
    drawn = np.array([*channels(300, band(32, 1e7, 8e-8) | {"channel.path_gain_db": 0})])
    for step in (0, 2, 6):
        found = np.mean(drawn[:, step:] * drawn[:, : 32 - step].conj())
        assert abs(found) == pytest.approx(1 / abs(1 + 2j * np.pi * step * 1e7 / 32 * 8e-8), abs=0.06)
        assert not step or found.imag < 0


def test_the_beams_squint():
    keys = band(8, 2e8, 0) | {"channel.angles_deg": [40], "channel.spread_deg": 0.01, "system.users": 1}
    (channel,) = channels(1, keys)
    steps = np.angle((channel[:, 1:, 0] * channel[:, :-1, 0].conj()).sum(axis=1))
    expected = np.pi * np.sin(np.radians(40)) * (1 + (np.arange(8) - 4) * 0.025)
    np.testing.assert_allclose(np.abs(steps), expected, atol=2e-3)


def test_a_path_after_a_whole_symbol_is_refused():
    with pytest.raises(InputError, match="whole OFDM symbol"):
        open_bench(load_setup("desk", band(8, 1e7, 1e-6))).__enter__()


def board_response(setup, codes):
    """The twin's downlink through the board on each subcarrier, and the channel that follows it."""
    count, chains = setup.system.subcarriers, setup.system.users
    with open_bench(setup) as bench:
        bench.boards["main"].store(0, codes)
        bench.boards["main"].select(0)
        burst = ofdm_samples(np.tile(np.eye(chains), (count, 1, 1)), 2)
        found = ofdm_symbols(heard(bench, "downlink", burst), count, 2)
        half_hz, carrier_hz = setup.system.symbol_rate_hz / 2, setup.system.frequency_hz
        swept = bench.analyzers["main"].measure(carrier_hz - half_hz, carrier_hz + half_hz, count + 1).s[:-1]
        return found, bench.probe.channel().swapaxes(1, 2), swept[:, chains:, :chains]


@pytest.mark.parametrize(("name", "width_hz"), [("desk", 2e8), ("desk-pcb", 1e8), ("bench-pcb", 2e7)])
def test_the_interpolated_board_is_within_60_db_of_the_circuit_on_every_subcarrier(name, width_hz, monkeypatch):
    keys = band(128, width_hz, 0) | QUIET | {"system.prefix_samples": 2, "twin.analyzer_noise_db": None}
    setup = load_setup(name, keys | {"twin.chain_gain_db": 0, "twin.chain_phase_deg": 0})
    codes = compile_matrix(gaussian(1, setup.system.antennas, setup.system.users), setup).synthesis.configuration
    offsets, solve = set(), TwinBoard.solve
    monkeypatch.setattr(
        TwinBoard, "solve", lambda *given, **named: offsets.add(named.get("offset_hz")) or solve(*given, **named)
    )
    found, channel, solved = board_response(setup, codes)
    assert max(map(relative, found, channel @ solved)) < 1e-3
    assert relative(solved[0], solved[64]) > 0.1
    assert len(offsets) < 40


@needs_ngspice
def test_the_edges_of_the_band_agree_with_ngspice():
    setup = load_setup("desk", band(64, 8e7, 0) | QUIET | {"system.prefix_samples": 2})
    (compiled := compile_matrix(gaussian(1, 4, 2), setup)).save("board")
    found, channel, _ = board_response(setup, compiled.synthesis.configuration)
    netlist = next(Path("board").glob("*.cir")).read_text()
    for place in (1, 62):
        s = ngspice_s(netlist, 6, 1e9 + (place - 32) * 8e7 / 64)
        assert relative(found[place], channel[place] @ s[2:, :2]) < 1e-3


def test_a_sharp_resonance_is_solved_on_every_subcarrier():
    offsets_hz = np.linspace(-1, 1, 100)

    def resonant(offset_hz):
        return np.array([1 / (0.3 + 1e-3j - offset_hz)])

    assert np.array_equal(interpolant(resonant, offsets_hz, -55).everywhere(), [*map(resonant, offsets_hz)])
