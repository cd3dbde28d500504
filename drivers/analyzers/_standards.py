"""The guided calibration of an analyzer that returns raw data."""

import contextlib
from collections.abc import Callable

from milac_hw._errors import InputError
from milac_hw.boards._front_end import TRAINING_BOARD
from milac_hw.devices._correction import BARREL_DELAY_S, STANDARDS, Correction, correction_frequencies
from milac_hw.drivers.analyzers._nanovna import NanoVna
from milac_hw.setup._benches import open_bench
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup, check_setup

_LONGEST_THRU_S = 10e-9


def calibrate_analyzer(
    setup: Setup, prompt: Callable[[str], object], *, thru_delay_s: float = BARREL_DELAY_S
) -> Correction:
    """Calibrate a NanoVNA V2 or a LiteVNA with a short, an open, a load and a thru, across the setup's band.

    The reference planes are the ends of the cables to the main board's ports 1 and 2.

    Args:
        setup: A bench whose `[instruments.analyzer]` has the driver "nanovna". This function opens it.
        prompt: Called with an instruction for each standard, and returns once that is connected, as `input` does.
        thru_delay_s: The thru's one-way delay, in s. The default is that of a usual SMA barrel.

    Returns:
        The error terms, for `instruments.analyzer.correction`.
    """
    check_setup(setup, "calibrate_analyzer")
    if setup.instruments.get("analyzer", {}).get("driver") != "nanovna":
        raise InputError('only [instruments.analyzer] with driver = "nanovna" needs this; others correct themselves')
    if not 0 <= thru_delay_s <= _LONGEST_THRU_S:
        raise InputError(
            f"the thru's delay must be 0 to {_LONGEST_THRU_S * 1e12:g} ps, not {thru_delay_s * 1e12:g} ps; "
            f"an SMA barrel has about {BARREL_DELAY_S * 1e12:g} ps"
        )
    frequencies = correction_frequencies(setup.system.frequency_hz, setup.system.relative_width)
    uncorrected = load_setup(setup, {"instruments.analyzer.correction": None})
    with open_bench(uncorrected) as bench, contextlib.ExitStack() as stack:
        analyzer, raw = bench.analyzers.get(TRAINING_BOARD), {}
        if not isinstance(analyzer, NanoVna):
            raise InputError("this setup has no board, so it has no use for an analyzer")
        rehearse = getattr(bench.channel_emulator, "rehearse", lambda _: None)
        stack.callback(rehearse, None)
        for name in STANDARDS:
            rehearse(name)
            prompt(
                "Join the cables of board ports 1 and 2 with the thru."
                if name == "thru"
                else f"Put the {name} on the cable of board port 1."
            )
            if TRAINING_BOARD in bench.switches:
                bench.switches[TRAINING_BOARD].connect((0, 1))
            raw[name] = analyzer.raw(frequencies)
        return Correction.solve(analyzer.identity, frequencies, raw, thru_delay_s)
