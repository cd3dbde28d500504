"""Messages name the keys of a setup. For a program that builds objects, they name the arguments instead."""

import contextlib
import contextvars
import re
from collections.abc import Iterator

from milac_hw._errors import MilacError

# Any other key of [precoding] or [timing] is an argument of the part named here. The remaining ones keep their names.
_SECTIONS = {"precoding": "downlink.", "timing": "clock.", "training": "training.", "downlink": "downlink."}
_SECTIONS |= {"power": "power.", "uplink": "uplink."}
ARGUMENTS = {
    "system.antennas_file": "array.network",
    "system.receiver_noise_dbm": "receivers.noise_dbm",
    **{
        f"system.{name}": f"receivers.{name}"
        for name in ("uplink_noise", "noise_figure_db", "lna_noise_figure_db", "lna_gain_db")
    },
    "channel.statistics": "channel.statistics",  # an attribute of a channel, and no key
    "channel.rank_floor": "training.rank_floor",
    "channel.rank_rule": "training.rank_rule",
    "channel.drop": "each_drop",
    "channel.snapshot_period_s": "period_s",
    "training.estimator": "estimator",
    "training.frames": "frames",
    "training.snr_db": "pilot_snr_db",
    "training.learning_blocks": "statistics.blocks",
    "training.statistics_file": "statistics",
    "precoding.method": "precoder",
    "precoding.user_selection": "user_selection",
    "precoding.tuning": "tuner",
    "precoding.tuner_file": "tuner.fitted",
    "precoding.tuner_draws": "tuner.draws",
    "precoding.tune_for": "tuner.tune_for",
    "timing.clock": "clock",
    "board.mixing": "tuner.mixing",
    "board.loss_weight": "tuner.loss_weight",
    "board.model": "fitted_model",
}
_PHRASES = {
    "and pass its file with --calibration": "and give its result to the design as calibration",
    "and pass --calibration": "and give the design that calibration",
    "run milac calibrate,": "call calibrate,",
    "remove that key": "leave that argument out",
    "the setup has": "the design has",
    "correct the setup": "correct the design",
    "this setup": "this design",
    "firmware.full_scale_v": "dacs.full_scale_v",
}
_KEY = re.compile(
    r"(?<![\w./-])(system|channel|training|precoding|downlink|board|twin|emulator|power|timing)\.([a-z_]{4,})\b"
    r"(?!\.\w)( = true| = false)?"
)
_OPTION = re.compile(r"\binstruments\.(\w+)\.(\w+)")
_keeps_keys = contextvars.ContextVar("keeps_keys", default=False)


def argument_for(key: str) -> str:
    """Its place in a `Design`, or its name in the object that stands for its section."""
    section, _, name = key.partition(".")
    return ARGUMENTS.get(key) or _SECTIONS.get(section, "") + name


def with_arguments(text: str) -> str:
    for phrase, in_python in _PHRASES.items():
        text = text.replace(phrase, in_python)
    text = _OPTION.sub(r"\2 of \1", text)
    return _KEY.sub(lambda found: argument_for(f"{found[1]}.{found[2]}") + (found[3] or "").title(), text)


def reword(error: Exception, subject: str = "") -> None:
    if not _keeps_keys.get() and error.args:
        error.args = (f"{subject}: " * bool(subject) + with_arguments(str(error)),)


@contextlib.contextmanager
def naming_arguments(subject: str = "") -> Iterator[None]:
    """Errors name arguments, after the `subject` if there is one."""
    try:
        yield
    except MilacError as error:
        reword(error, subject)
        raise


@contextlib.contextmanager
def naming_keys() -> Iterator[None]:
    """For objects that are made from a setup, whose user knows only the keys."""
    token = _keeps_keys.set(True)
    try:
        yield
    finally:
        _keeps_keys.reset(token)
