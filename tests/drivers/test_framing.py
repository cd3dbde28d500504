"""The layer between symbols and samples, against a path that is written out here."""

import numpy as np
import pytest

from milac_hw import CaptureError
from milac_hw.drivers.radios._framing import Chains, Frame, Reception, SharedClock
from support import gaussian, relative

PLAIN = Chains(np.ones((1, 1)), np.zeros((1, 1)))
PATHS, BURST = gaussian(1, 3, 2), gaussian(2, 2, 100)


def sent(serial=5):
    return (frame := Frame(2, 100, serial)), frame.samples(BURST, np.ones(2), PLAIN, np.zeros(2))


def arriving(frame, samples, delay, offsets=0.0, noise=1e-3, seed=0):
    """By the samples' Fourier series, at times that lie `delay` samples later."""
    times, period = np.arange(frame.capture_samples + 700), samples.shape[1]
    waves = np.fft.ifft(np.fft.fft(samples) * np.exp(-2j * np.pi * np.fft.fftfreq(period) * delay))[:, times % period]
    turned = PATHS @ waves * np.exp(2j * np.pi * np.reshape(offsets, (-1, 1)) * times / 4)
    return turned + noise * gaussian(seed, *turned.shape)


def received(frame, samples):
    reception = Reception(frame, samples[:, : frame.capture_samples], PLAIN)
    return reception.burst(reception.start(5e-3, each=True)[0]), reception.offsets


def test_the_signal_keeps_its_power_and_lies_clear_of_dc_and_of_its_image():
    frame, samples = sent()
    spectrum, frequencies = np.abs(np.fft.fft(samples)) ** 2, 4 * np.fft.fftfreq(samples.shape[1])
    assert spectrum[:, (frequencies < 0.07) | (frequencies > 1.43)].max() < 1e-20 * spectrum.max()
    assert np.mean(np.abs(samples) ** 2) * frame.period == pytest.approx(
        256 + 100 * np.mean(np.abs(BURST) ** 2), rel=0.03
    )


@pytest.mark.parametrize("delay", [0, 0.5, 17.31, 700.77, 1499.9])
def test_any_start_gives_the_symbols_with_their_phase_despite_dc_and_an_image(delay):
    frame, samples = sent()
    heard = arriving(frame, samples, delay)
    assert relative(received(frame, heard + 0.1 * heard.conj() + 3)[0], PATHS @ BURST) < 0.01


def test_each_channels_frequency_offset_is_taken_out():
    frame, samples = sent()
    burst, offsets = received(frame, arriving(frame, samples, 33.3, wanted := [3.6e-3, -1e-3, 4e-5]))
    assert offsets == pytest.approx(wanted, abs=3e-6)
    expected = PATHS @ BURST
    assert relative(burst * np.exp(1j * np.angle(np.vecdot(burst, expected)))[:, None], expected) < 0.02


def test_noise_keeps_its_power_in_the_band():
    frame, samples = sent()
    errors = [
        received(frame, arriving(frame, samples, 9.2, noise=0.2, seed=seed))[0] - PATHS @ BURST for seed in range(10)
    ]
    assert np.mean(np.abs(errors) ** 2) == pytest.approx(0.04 * np.mean(np.abs(gaussian(0, 5000)) ** 2) / 4, rel=0.15)


def test_a_spoilt_capture_is_an_error_or_still_right():
    (frame, samples), rng, errors = sent(), np.random.default_rng(0), 0
    for trial in range(200):
        heard, at = arriving(frame, samples, rng.uniform(0, 2000), seed=trial), rng.integers(frame.capture_samples)
        if trial % 2:
            heard = np.delete(heard, slice(at, at + rng.choice([1, 2, 5, 16, 300])), axis=1)
        else:
            heard[:, :at] = arriving(*sent(4), 0)[:, :at]
        try:
            assert relative(received(frame, heard)[0], PATHS @ BURST) < 0.03, trial
        except CaptureError:
            errors += 1
    assert 30 < errors < 170


@pytest.mark.parametrize("scale", [0, 1])
def test_silence_and_an_older_burst_are_errors(scale):
    with pytest.raises(CaptureError, match="did not arrive"):
        received(sent()[0], scale * arriving(*sent(4), 10))


def test_a_shared_clock_holds_the_fraction_of_a_sample():
    clock, rng = SharedClock(), np.random.default_rng(0)
    true = (rng.integers(1000, size=200) + 0.98) / 4
    found = np.array([clock(own + 0.01 * rng.standard_normal(), 1e-4) for own in true])
    assert np.abs(found - true)[100:].max() < 0.003
    with pytest.raises(CaptureError, match="timing has moved"):
        clock(true[0] + 0.125, 1e-4)
