"""Opening the bench that a setup names."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

from milac_hw._errors import InputError
from milac_hw._plugins import load_entry_point
from milac_hw._random import check_seed
from milac_hw.control._adapters import despite_the_channel
from milac_hw.control._design import Design
from milac_hw.control._fitness import check_bursts
from milac_hw.control._plan import make_plan
from milac_hw.devices._bench import Bench, held_open
from milac_hw.setup._builder import hardware_design
from milac_hw.setup._schema import Setup, check_setup

if TYPE_CHECKING:
    from milac_hw.simulator._lab._assembly import VirtualLab


def open_bench(setup: "Setup | VirtualLab", seed: int = 1) -> Bench:
    """Open a setup's bench. Its boards go to their safe state, and its outputs off, when it is closed or Python exits.

    On instruments, a signal that would kill the process raises SystemExit meanwhile.

    Args:
        setup: Its back end decides between the twin and instruments. Another back end is an entry point in
            "milac_hw.backends": a function of (setup, seed) that returns a context manager for a `Bench`.
            A lab that `emulate` serves may stand in its place.
        seed: Chooses every random draw: the users' places, the channels, the noise and the twin's hidden errors.

    Returns:
        The bench. Close it, or use it in a with block.
    """
    check_seed(seed)
    if isinstance(setup, Design):
        raise InputError("a design has no bench of its own; make a Twin of it, or open its drivers with open_driver")
    if not isinstance(setup, Setup) and hasattr(setup, "scene"):
        return _open_served(setup, seed)
    check_setup(setup, "open_bench")
    return _open_named(cast(Setup, setup), seed)


def open_for_boards(setup: Setup, seed: int) -> Bench:
    """For commands in which no radio channel takes part."""
    if setup.backend != "twin":
        return open_bench(setup, seed)
    return despite_the_channel(setup, lambda own: open_bench(own, seed))


def _check_sources(setup: Setup, bench: Bench) -> None:
    """A burst that is too long is refused before any work, such as a calibration, is spent on this setup."""
    for role in ("uplink_source", "downlink_source"):
        if bench.hardware and getattr(bench, role) is not None:
            design, learns = hardware_design(setup), setup.training.learns
            check_bursts(design, bench, role, lambda: make_plan(setup, bench.seed).data_symbols, learns=learns)


def _open_named(setup: Setup, seed: int) -> Bench:
    backend = load_entry_point("milac_hw.backends", setup.backend, "back end")

    @contextlib.contextmanager
    def opening() -> Iterator[Bench]:
        with backend(setup, seed) as bench:
            bench.options = setup.instruments
            _check_sources(setup, bench)
            yield bench

    return held_open(opening(), real=setup.backend != "twin")


def _open_served(lab: "VirtualLab", seed: int) -> Bench:
    from milac_hw.drivers._lab import Lab, open_instruments

    bench = held_open(open_instruments(Lab(lab.setup, lab.design, lab.instruments), seed), real=True)
    bench.scene = lab.scene
    return bench
