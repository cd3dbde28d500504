"""Requirements that only a band of subcarriers can show."""

from collections.abc import Callable

import numpy as np

from milac_hw.conformance._boards import model_agreement
from milac_hw.conformance._readings import Path, Reading, analyzer_on, apply, expect_close, scramble
from milac_hw.conformance._signals import tdd_reciprocity
from milac_hw.conformance._trial import BreachError, LackError, Trial, need
from milac_hw.conformance.strategies import _configuration
from milac_hw.control._design import delay_profile
from milac_hw.devices._capabilities import sweep_at

# A tone cannot run on smoothly through all three changes of phase, so a symbol that is cut short shows.
_PHASES = np.array([[1, 1j, -1]])
_POINTS = 5


def _edges_hz(trial: Trial) -> list[float]:
    if not (band := trial.plan.band).shape:
        raise LackError("the setup has one carrier, and no band; set system.subcarriers")
    return list(band.in_use(band.offsets_hz)[[0, -1]])


def _at_both_edges(check: Callable[[Trial, str], None], trial: Trial, subject: str) -> None:
    """On the lowest and on the highest used subcarrier."""
    for offset_hz in _edges_hz(trial):
        trial.offset_hz = offset_hz
        try:
            check(trial, subject)
        except BreachError as breach:
            breach.args = (f"at {trial.frequency_hz / 1e6:g} MHz, {breach}",)
            raise


def edge_agreement(trial: Trial, name: str) -> None:
    _at_both_edges(model_agreement, trial, name)


def edge_reciprocity(trial: Trial, subject: str) -> None:
    _at_both_edges(tdd_reciprocity, trial, subject)


def sweep_points(trial: Trial, name: str) -> None:
    low_hz, high_hz = _edges_hz(trial)
    analyzer = need(analyzer_on(trial, name), f"analyzer on board {name}")
    frequencies_hz = round(trial.frequency_hz + low_hz) + (high_hz - low_hz) // (_POINTS - 1) * np.arange(_POINTS)
    apply(trial, name, _configuration(trial.bench.boards[name].info, trial.seed))
    if name in trial.bench.switches:
        trial.bench.switches[name].connect(range(min(analyzer.ports, trial.bench.boards[name].info.topology.ports)))
    for frequency_hz, swept in zip(frequencies_hz, sweep_at(analyzer, frequencies_hz), strict=True):
        alone, trial.examples = sweep_at(analyzer, frequency_hz[None])[0], trial.examples + 1
        # Against a full reflection, since the analyzer's noise does not shrink with the signal.
        if (errors := np.abs(swept - alone)).max() > 2 * trial.tolerance:
            what = f"a sweep's point at {frequency_hz / 1e6:g} MHz differs from a measurement at that frequency alone"
            raise BreachError(what, *(complex(s.flat[errors.argmax()]) for s in (alone, swept)))


def _stays_on_its_subcarrier(trial: Trial, direction: str) -> None:
    path = Path(trial, direction)
    scramble(trial)
    heard, trial.examples = path.on_all_subcarriers(_PHASES.repeat(path.source.channels, axis=0)), trial.examples + 1
    alone = np.zeros_like(heard.values)
    alone[path.place] = heard.values[path.place]
    what = "a subcarrier leaks into the others; check the receiver's delay_s, the reference clock and the prefix"
    expect_close(what, Reading(alone), heard, trial.tolerance)


def orthogonality(trial: Trial, direction: str) -> None:
    band = trial.plan.band
    delays_s, powers = delay_profile(trial.plan.design, trial.plan.statistics)
    late = powers[:, delays_s * band.width_hz > band.covered_samples].sum(axis=1).max()
    if band.shape and late > trial.tolerance**2:
        raise LackError("the channel's own echoes outlast the cyclic prefix; raise system.prefix_samples")
    _at_both_edges(_stays_on_its_subcarrier, trial, direction)
