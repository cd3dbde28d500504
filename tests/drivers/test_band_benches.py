"""OFDM on the virtual lab."""

import numpy as np
import pytest
from scipy.special import erfc

from milac_hw import BaseStation, InputError, InstrumentError, load_setup, open_bench
from milac_hw.conformance import conform
from milac_hw.devices._correction import STANDARDS
from milac_hw.drivers import calibrate_analyzer
from milac_hw.simulator import emulate
from support import Paths, band, calibrated, gaussian, heard, ofdm_samples, ofdm_symbols, relative, run_blocks


def test_generators_and_oscilloscopes_carry_ofdm_symbols_and_their_echoes():
    keys = {
        "system.subcarriers": 16,
        "system.prefix_samples": 4,
        "system.noise_dbm": -120,
        "training.snr_db": 50,
        "training.scheme": "digital",
    }
    channel, symbols = Paths([0, 2, 7], 16), 0.3 * gaussian(1, 16, 2, 5)
    with emulate(load_setup("desk", keys | {"channel.model": channel})) as lab, open_bench(lab.setup) as bench:
        found = heard(bench, "uplink", burst := ofdm_samples(symbols, 4), 3e-10)
    late = [
        gain @ np.pad(burst, ((0, 0), (delay, 0)))[:, :100]
        for gain, delay in zip(channel.gains(0), [0, 2, 7], strict=True)
    ]
    assert relative(ofdm_symbols(found, 16, 4), ofdm_symbols(sum(late), 16, 4)) < 0.02
    assert relative(ofdm_symbols(found, 16, 4), channel.at(0) @ symbols) > 0.1


def test_the_evm_and_the_bit_errors_are_those_of_each_subcarriers_sinr():
    keys = {"system.subcarriers": 16, "channel.delay_spread_s": 5e-7, "system.transmit_dbm": 24, "training.snr_db": 20}
    setup = load_setup(
        "desk", keys | {"downlink.modulation": "qpsk", "downlink.data_symbols": 4000, "downlink.sounding_symbols": 1600}
    )
    with emulate(setup) as lab, open_bench(lab.setup) as bench:
        block = BaseStation(lab.setup, bench).run_block()
    sinr = run_blocks(setup)[1][0].subcarrier_sinr
    assert block.evm == pytest.approx(np.sqrt(np.mean(1 / sinr)), rel=0.15)
    assert block.bit_error_rate == pytest.approx(np.mean(erfc(np.sqrt(sinr / 2)) / 2), rel=0.3)
    assert block.bit_error_rate > 0.005


def test_desk_vna_sounds_all_subcarriers_in_the_sweeps_of_one(monkeypatch):
    keys = band(16, 1.8e7) | {"training.statistics": "known", "training.snr_db": 20}
    setup = load_setup("desk-vna", keys)
    keys = {"board.calibration": calibrated(setup), "instruments.analyzer.read_twice": False}
    sweeps, rates = [], []
    for subcarriers in (1, 16):
        with emulate(load_setup(setup, {"system.subcarriers": subcarriers})) as lab:
            with open_bench(ours := load_setup(lab.setup, keys)) as bench:
                kind, asked = type(bench.analyzers["main"]), []
                with monkeypatch.context() as patch:
                    patch.setattr(
                        kind, "measure", lambda *given, real=kind.measure, to=asked: to.append(given) or real(*given)
                    )
                    station = BaseStation(ours, bench)
                    rates.append(np.mean([station.run_block().sum_rate for _ in range(5)]))
        sweeps.append(len(asked))
    assert 0 < sweeps[1] <= sweeps[0]
    digital = run_blocks(setup, 5, training__scheme="digital")[1]
    assert rates[1] > 0.85 * np.mean([block.sum_rate for block in digital])


@pytest.mark.parametrize(
    ("name", "keys", "cause"),
    [
        ("desk", band(16, 4e7, 0) | {"emulator.signals": "passband"}, "sample rate|if_hz"),
        ("desk-vna", band(16, 1e6 + 8) | {"emulator.analyzer": "litevna"}, "whole"),
        (
            "desk-vna",
            band(2048, 2.048e6) | {"emulator.analyzer": "nanovna", "system.coherence_symbols": 20_000},
            "points",
        ),
    ],
)
def test_a_band_that_an_instrument_cannot_give_is_refused(name, keys, cause):
    setup = load_setup(name, keys | {"training.statistics": "known"})
    with (
        pytest.raises((InputError, InstrumentError), match=cause),
        emulate(setup) as lab,
        open_bench(lab.setup) as bench,
    ):
        BaseStation(lab.setup, bench).run_block()


def test_a_litevnas_correction_covers_the_band():
    with emulate(load_setup("desk-vna", band(16, 1.6e7) | {"emulator.analyzer": "litevna"})) as lab:
        with open_bench(lab.setup) as bench:
            assert bench.analyzers["main"].measure(8.92e8, 9.08e8, 5).s.shape == (5, 2, 2)
        standards = iter(STANDARDS)
        correction = calibrate_analyzer(lab.setup, lambda _: lab.attach(next(standards)))
    assert correction.frequencies_hz[0] < 8.92e8 < 9.08e8 < correction.frequencies_hz[-1]


def test_a_channels_own_echoes_are_no_fault_of_the_bench():
    with open_bench(setup := load_setup("desk", band(16, 1.8e7, 1e-7))) as bench:
        assert {result.outcome for result in conform(setup, bench, only=["S7"])} == {"skipped"}
