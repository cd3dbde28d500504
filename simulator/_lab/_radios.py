"""Two software radios on the twin, sample by sample, with the flaws of real ones. They know nothing of any frame."""

import math

import numpy as np

from milac_hw._arrays import Array, complex_normal, watts
from milac_hw.simulator._lab._faults import Faults
from milac_hw.simulator._lab._rig import Rig

RADIO_FAULTS = ("late", "truncated", "stale", "clipped", "missing", "dropped")
_DC, _IMAGE, _NOISE = 10 ** (-40 / 20), 10 ** (-30 / 20), 10 ** (-66 / 20)
# From TX to RX, through the splitter that joins them.
_LEAK = 10 ** (-14 / 20)
_CODES, _MOST_OLD_SAMPLES = 2048, 300
# Gain turns the phase: all channels together, and each a little by itself.
_DEGREES_PER_DB = 0.3, 0.02


def _quantised(samples: Array) -> Array:
    parts = np.ascontiguousarray(samples).view(float)
    return np.asarray(np.clip(np.rint(parts * _CODES), -_CODES, _CODES - 1) / _CODES).view(complex)


class _Way:
    """The sending or the receiving half of a radio."""

    def __init__(self, channels: int, rng: np.random.Generator, full_scale_dbm: float, gain_db: float) -> None:
        self.full_scale_dbm, self.gains_db, self._rng = full_scale_dbm, np.full(channels, gain_db), rng
        self.oscillator_hz, self.bandwidth_hz = 2.4e9, 18e6
        self._dc, self._image = np.exp(2j * np.pi * rng.random((2, channels, 1))) * [[[_DC]], [[_IMAGE]]]
        self._turning = np.radians(_DEGREES_PER_DB[0] + _DEGREES_PER_DB[1] * rng.uniform(-1, 1, channels))
        self.retune()

    def retune(self) -> None:
        self.phases = np.exp(2j * np.pi * self._rng.random(len(self.gains_db)))
        self.fraction = self._rng.random()

    def factors(self, gains_db: Array) -> Array:
        return np.asarray(10 ** (gains_db / 20) * self.phases * np.exp(1j * self._turning * gains_db))[:, None]

    def mixed(self, samples: Array) -> Array:
        return np.asarray(samples + self._image * samples.conj() + self._dc)

    def filtered(self, frequencies_hz: Array) -> Array:
        """A Butterworth filter of the third order, with its corner at 0.8 of the RF bandwidth."""
        s = 1j * frequencies_hz / (0.8 * self.bandwidth_hz)
        return np.asarray(1 / ((1 + s) * (1 + s + s * s)))


class RadioUnit:
    """The base station's radio or the users'. `playing` holds the samples that it sends again and again."""

    def __init__(
        self, rig: Rig, faults: Faults, both: list["RadioUnit"], levels_dbm: tuple[float, float], *, is_base: bool
    ) -> None:
        self._rig, self.faults, self._both, self.is_base, self._rng = rig, faults, both, is_base, rig.new_rng()
        self.channels = rig.design.chains if is_base else rig.design.users
        self.sending, self.receiving = (
            _Way(self.channels, self._rng, *own) for own in zip(levels_dbm, (-10.0, 71.0), strict=True)
        )
        self.rate_hz, self.is_automatic, self.has_overflowed = 30.72e6, np.ones(self.channels, bool), False
        self.playing: Array | None = None
        self._last = np.zeros((self.channels, 0), complex)
        self._leaks = _LEAK * np.exp(2j * np.pi * self._rng.random(self.channels))
        self._defect = rig.defect if is_base else None
        both.append(self)

    def set_gain(self, channel: int, gain_db: float, *, sending: bool) -> None:
        """It is rounded and clamped."""
        if sending:
            self.sending.gains_db[channel] = min(max(math.floor(4 * gain_db) / 4, -89.75), 0)
        else:
            self.receiving.gains_db[channel] = min(max(2 * (gain_db // 2) + channel % 2, -1), 73)

    def tune(self, frequency_hz: float, *, sending: bool) -> None:
        way = self.sending if sending else self.receiving
        way.oscillator_hz = 2.0 * (frequency_hz // 2)
        way.retune()

    def set_rate(self, rate_hz: float) -> None:
        self.rate_hz = rate_hz
        self.sending.retune()
        self.receiving.retune()

    def play(self, samples: Array | None) -> None:
        if samples is not None or self._defect != "radio-keeps-sending":
            self.playing = None if samples is None else _quantised(samples)

    def _response(self, source: "RadioUnit", offsets_hz: Array) -> Array:
        """(bins, heard, sent), with the RF chains' errors. Between subcarriers it is a straight line."""
        air, path = self._rig.twin.air, "downlink" if not self.is_base else "loopback" if source.is_base else "uplink"
        response = air.band.with_axis(air.response(path))
        if path == "loopback":
            response = response + np.diag(self._leaks)
        if len(response) > 1:
            known_hz = np.sort(air.band.in_use(air.band.offsets_hz))
            response = air.band.in_use(response)[np.argsort(air.band.in_use(air.band.offsets_hz))]
            places = np.interp(offsets_hz, known_hz, np.arange(len(known_hz)))
            below = np.minimum(places.astype(int), len(known_hz) - 2)
            response = response[below] + (places - below)[:, None, None] * (response[below + 1] - response[below])
        for unit, chains, axis in ((self, air.uplink_chains, 2), (source, air.downlink_chains, 1)):
            if unit.is_base and chains is not None:
                turned = chains.gains * np.exp(-2j * np.pi * np.outer(offsets_hz, chains.delays_s))
                response = response * np.expand_dims(turned, axis)
        return response

    def _from(self, source: "RadioUnit", playing: Array, count: int) -> Array:
        """What arrives, in √W."""
        rng, way, design, crystals = self._rng, source.sending, self._rig.design, self._rig.twin.air.crystals
        crystals, period = None if source.is_base == self.is_base else crystals, playing.shape[1]
        gains_db = np.maximum(way.gains_db, -30) if source._defect == "radio-keeps-sending" else way.gains_db
        sent = way.mixed(playing) * way.factors(gains_db) * math.sqrt(watts(way.full_scale_dbm))
        baseband_hz = np.fft.fftfreq(period, 1 / self.rate_hz)
        delay = (
            way.fraction + self.receiving.fraction + rng.integers(period) + (0 if crystals is None else rng.random())
        )
        spectrum = np.fft.fft(sent) * way.filtered(baseband_hz) * self.receiving.filtered(baseband_hz)
        spectrum *= np.exp(-2j * np.pi * baseband_hz * delay / self.rate_hz)
        response = self._response(source, way.oscillator_hz + baseband_hz - design.frequency_hz).transpose(1, 2, 0)
        each = np.fft.ifft(response * spectrum).take(np.arange(count), axis=2, mode="wrap")
        if crystals is not None:
            turns = crystals.turns(count, self.rate_hz, rng)
            each *= turns if self.is_base else turns.conj()[:, None]
        apart_hz = way.oscillator_hz - self.receiving.oscillator_hz
        if abs(apart_hz) > self.rate_hz / 2 or source.rate_hz != self.rate_hz:
            return np.zeros((self.channels, count), complex)
        return np.asarray(
            each.sum(axis=1) * (np.exp(2j * np.pi * apart_hz * np.arange(count) / self.rate_hz) if apart_hz else 1)
        )

    def _at_its_ports(self, count: int, *, silent: bool) -> Array:
        for lines in self._rig.boards.values():
            lines.settle()
        wider = math.sqrt(self.rate_hz / self._rig.design.symbol_rate_hz)
        heard = wider * self._rig.twin.air.noise(count, self._rng, at_users=not self.is_base)
        for source in () if silent else self._both:
            if source.playing is not None and (source.is_base or self.is_base):
                heard = heard + self._from(source, source.playing, count)
        return heard

    def capture(self, count: int) -> Array | None:
        """Samples with a full scale of 1, which begin with some old ones. None if the connection is to drop."""
        rng, way, fault = self._rng, self.receiving, self.faults.draw((*RADIO_FAULTS, "retuned"), RADIO_FAULTS)
        if fault == "dropped":
            return None
        if fault == "retuned" or self._defect == "radio-loses-phase":
            way.phases = way.phases * 1j ** np.arange(self.channels)
        lost = int(rng.integers(1, 600)) * (fault == "truncated")
        heard = self._at_its_ports(count + lost, silent=fault == "missing")
        if lost:  # only half of all overflows are reported
            heard, self.has_overflowed = (
                np.delete(heard, slice(at := int(rng.integers(count)), at + lost), axis=1),
                rng.random() < 0.5,
            )
        if fault == "late":
            at = int(rng.integers(count // 2, count))
            heard[:, :at] = self._at_its_ports(at, silent=True)
        gains_db = np.where(self.is_automatic, rng.uniform(0, 70), way.gains_db)
        gains_db = 40 + 0.8 * (gains_db - 40) if self._defect == "radio-misreads-gain" else gains_db
        samples = way.mixed(heard * way.factors(gains_db) / math.sqrt(watts(way.full_scale_dbm)))
        samples += _NOISE * complex_normal(rng, samples.shape)
        if fault == "clipped":
            samples[:, (at := int(rng.integers(count - 8))) : at + 8] += 3 * complex_normal(rng, (self.channels, 8))
        samples = _quantised(samples)
        old = min(count if fault == "stale" else int(rng.integers(_MOST_OLD_SAMPLES)), self._last.shape[1], count)
        samples[:, :old], self._last = self._last[:, :old], samples.copy()
        return samples
