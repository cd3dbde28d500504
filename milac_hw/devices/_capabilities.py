"""One small abstract class per thing that a bench can do.

Symbols are complex waves in √W at the device under test, one row per channel. With OFDM they are its samples, prefix
included. Bad arguments
raise InputError and change nothing. A failed instrument raises InstrumentError, or its
subclass CaptureError where repeating the capture may help.
"""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import attrs
import numpy as np

from milac_hw._arrays import Array, is_finite
from milac_hw._display import shown
from milac_hw._errors import InputError
from milac_hw._limits import MAX_SYMBOLS

if TYPE_CHECKING:
    import skrf


class Instrument(abc.ABC):
    """Anything on a bench. One that `open_driver` opened by itself can be closed, and works in a with block."""

    _lender: Any = None

    @property
    @abc.abstractmethod
    def identity(self) -> str:
        """Maker, model and serial number: the same on every connection."""

    def close(self) -> None:
        """Make it safe and let go of it, if it was opened by itself. A bench closes its own instruments."""
        if self._lender is not None:
            self._lender.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: Any) -> None:
        if self._lender is not None:
            self._lender.__exit__(*failure)

    def settings(self) -> dict[str, Any]:
        """Plain data that a run file should keep about this instrument."""
        return {}

    def reconnect(self) -> None:  # noqa: B027 - optional: most in-process instruments have no link
        """Drop the connection and make it again, leaving the instrument's state alone."""

    def live_outputs(self) -> list[str]:
        """Ask which signal outputs are on, by name."""
        return []

    def switch_off(self) -> None:  # noqa: B027 - optional: most instruments have no output
        """Turn the signal outputs off. The next burst or sweep turns them on again."""


class Source(Instrument):
    """Plays one burst on all its channels together.

    Attributes:
        channels: The number of its outputs.
        max_symbols: The longest burst that it holds.
    """

    channels: int
    max_symbols: int = MAX_SYMBOLS

    @abc.abstractmethod
    def load(self, symbols: Array) -> None:
        """Hold the complex `symbols`, (channels, n), in √W, for every later `fire`. Nothing is sent yet."""

    @abc.abstractmethod
    def fire(self) -> None:
        """Play the burst once, and trigger the armed receivers."""


def check_burst(symbols: Array, channels: int) -> None:
    if symbols.ndim != 2 or len(symbols) != channels or not 0 < symbols.shape[1] <= MAX_SYMBOLS:
        raise InputError(f"a burst needs {channels} rows of 1 to {MAX_SYMBOLS} symbols, not shape {symbols.shape}")
    if not is_finite(symbols):
        raise InputError("a burst must not hold NaN or infinity")


def check_arming(symbols: int, level_w: float) -> None:
    if not 0 < symbols <= MAX_SYMBOLS or not 0 < level_w < np.inf:
        raise InputError(f"a capture needs 1 to {MAX_SYMBOLS} symbols and a level above 0 W")


@shown
@attrs.frozen(eq=False)
class Capture:
    """One burst as a receiver took it.

    Args:
        symbols: The complex symbols, (channels, n), in √W.
        clipped: The number of samples at full scale.
        reference: A copy of the source's first channel that bypassed the board, (n,), if one is cabled.
        steady_variance: The variance of an error that lasts through the burst, so that no averaging shows it, in W.
    """

    symbols: Array
    clipped: int = 0
    reference: Array | None = None
    steady_variance: float = 0.0


class Receiver(Instrument):
    """Captures all its channels on one trigger."""

    channels: int

    @abc.abstractmethod
    def arm(self, symbols: int, level_w: float) -> None:
        """Forget any earlier capture, and return once ready for the next burst.

        Args:
            symbols: The burst's length.
            level_w: The mean power to expect on the strongest channel, in W, which sets the input range.
        """

    @abc.abstractmethod
    def fetch(self) -> Capture:
        """The burst since `arm`. Without one it raises CaptureError, and never returns old data."""


class NetworkAnalyzer(Instrument):
    """Measures a scattering matrix. Its port k is cabled to the board's port k, or to a `Switch`.

    Example:
        >>> with open_bench(load_setup("desk")) as bench:
        ...     bench.analyzers["main"].measure(0.99e9, 1.01e9, 3).s.shape
        (3, 6, 6)
    """

    ports: int

    @abc.abstractmethod
    def measure(self, start_hz: float, stop_hz: float | None = None, points: int = 1) -> "skrf.Network":
        """Take a new linear frequency sweep, or measure at one frequency.

        Args:
            start_hz: The first frequency, in Hz.
            stop_hz: The last frequency, in Hz. None for one frequency alone.
            points: The number of frequencies.

        Returns:
            A network at 50 Ω, whose `s` is (points, ports, ports). A one-path analyzer leaves the second column zero.
        """

    def check_ready(self) -> None:
        """Raise InputError if the setup lacks something that `measure` needs."""


def sweep_frequencies(start_hz: float, stop_hz: float | None, points: int) -> Array:
    stop_hz = start_hz if stop_hz is None else stop_hz
    if not 0 < start_hz <= stop_hz < np.inf or not 1 <= points <= 100_001 or (points == 1) != (start_hz == stop_hz):
        raise InputError(f"cannot sweep {points} points from {start_hz:g} to {stop_hz:g} Hz")
    return np.linspace(start_hz, stop_hz, points)


def sweep_at(analyzer: NetworkAnalyzer, frequencies_hz: Array) -> Array:
    """S (points, ports, ports) from one sweep of one frequency, or of several that are evenly spaced."""
    first, last = float(frequencies_hz[0]), float(frequencies_hz[-1])
    network = (
        analyzer.measure(first) if len(frequencies_hz) == 1 else analyzer.measure(first, last, len(frequencies_hz))
    )
    return np.asarray(network.s)


class Switch(Instrument):
    """Routes a small analyzer to a larger board."""

    @abc.abstractmethod
    def connect(self, board_ports: Sequence[int]) -> None:
        """Join analyzer port k to `board_ports[k]`, both from 0, and end all others in 50 Ω."""


def connections(board_ports: int, analyzer_ports: int) -> list[tuple[int, ...]]:
    """Sets of board ports that between them hold every pair, chosen greedily."""
    size, found = min(board_ports, analyzer_ports), []
    missing = ~np.eye(board_ports, dtype=bool)
    while missing.any():
        chosen = [int(missing.any(axis=1).argmax())]
        while len(chosen) < size:
            gains = missing[chosen].sum(axis=0)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
        missing[np.ix_(chosen, chosen)] = False
        found.append(tuple(sorted(chosen)))
    return found


class ChannelEmulator(Instrument):
    """Holds the radio channel of one block."""

    @abc.abstractmethod
    def set_block(self, index: int) -> None:
        """Present block `index`. The same index always gives the same channel."""

    def set_time(self, delay_s: float) -> None:
        """Present the channel as it is `delay_s` seconds after the block's start. By default it stays as it is."""


class Probe(abc.ABC):
    """The true channel, for scoring and for the "perfect" estimator alone. A lab has none."""

    @abc.abstractmethod
    def channel(self) -> Array:
        """The present uplink channel H, (M, K). With subcarriers, every array here has a first axis for them."""

    @abc.abstractmethod
    def downlink(self, drive: Array) -> tuple[Array, float]:
        """The true downlink, without noise.

        Args:
            drive: What the RF chains send, (L, streams), in √W.

        Returns:
            What the users receive, (K, streams), in √W, and the radiated power in W, as a mean over the used
            subcarriers.
        """

    def transfer(self) -> Array | None:
        """What the antennas truly radiate for each RF chain, (M, L), or None if it is not known."""
        return None

    def detected(self, rows: Array, amplitudes: Array) -> tuple[Array, Array] | None:
        """The true uplink, or None if it is not known.

        Args:
            rows: What the host applies to the RF chains' samples, (K, L).
            amplitudes: What each user sends, (K,), in √W.

        Returns:
            What each row gives for each user's symbol, (K, streams), and the power of its noise, (K,).
        """
        return None
