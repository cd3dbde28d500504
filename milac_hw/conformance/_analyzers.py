"""Requirements on a board's analyzer and its switch. Each check takes the board's name."""

import functools
import math

import numpy as np

from milac_hw._arrays import decibels, energy, power
from milac_hw._errors import InputError
from milac_hw.circuits._sweeps import Sweeps
from milac_hw.circuits._way_fit import fit_ways
from milac_hw.circuits._ways import Equations
from milac_hw.conformance._readings import analyzer_on, apply, sweep
from milac_hw.conformance._trial import BreachError, Trial, expect, expect_refusal, need
from milac_hw.conformance.strategies import _configuration

_MOST_PORTS_TO_ROUTE = 16
_STATES = 5
# On the twin's switches, a calibration's accuracy is about this much below their isolation.
_BELOW_ISOLATION_DB = 4
# Disagreement counts only where it is this far above the noise, which is known from few sweeps.
_NOISE_MARGIN = 4


def analyzer_sweeps(trial: Trial, name: str) -> None:
    analyzer = need(trial.bench.analyzers.get(name), f"analyzer on board {name}")
    carrier = round(trial.plan.design.frequency_hz)
    for start, stop, points in ((carrier + 1, carrier + 1, 1), (carrier - 1000, carrier + 1000, 3)):
        network, trial.examples = analyzer.measure(start, stop, points), trial.examples + 1
        expect("the sweep's frequencies", np.linspace(start, stop, points).tolist(), network.f.tolist())
        expect("the sweep's shape", (points, analyzer.ports, analyzer.ports), network.s.shape)
        expect("the reference impedance", {50}, set(network.z0.ravel().tolist()))
    expect_refusal(
        "a sweep that runs backwards", functools.partial(analyzer.measure, carrier, carrier / 2, 3), InputError
    )


def true_sweeps(trial: Trial, name: str) -> None:
    """It needs no model, so it also serves before a calibration."""
    analyzer, info = need(analyzer_on(trial, name), f"analyzer on board {name}"), trial.bench.boards[name].info
    switched, ports = name in trial.bench.switches, range(min(info.topology.ports, _MOST_PORTS_TO_ROUTE))
    usual = ports[:2] if switched else range(analyzer.ports)
    neighbours = list(zip(ports, [*ports[1:], 0], strict=True)) if switched else []
    sweeps: Sweeps = {}
    variances = []
    for state in range(_STATES if switched else 3):
        apply(trial, name, _configuration(info, trial.seed + state))
        at_once, again, trial.examples = sweep(trial, name, usual), sweep(trial, name, usual), trial.examples + 1
        errors = np.nan_to_num(np.abs(again - at_once))
        # Against a full reflection, since the analyzer's noise does not shrink with the signal.
        if errors.max() > 2 * trial.tolerance:
            values = (complex(s.flat[errors.argmax()]) for s in (again, at_once))
            raise BreachError("the first sweep after a change of setting differs from the next one", *values)
        variances.append(energy(errors) / (2 * np.isfinite(again).sum()))
        for pair in (*neighbours, *(pair[::-1] for pair in neighbours)):
            sweeps[state, pair] = np.nan_to_num(sweep(trial, name, pair))
    if switched:
        _judge_switch(trial, name, sweeps, float(np.mean(variances)))


def _judge_switch(trial: Trial, name: str, sweeps: Sweeps, noise: float) -> None:
    """What the ways' own error terms cannot explain has leaked through the ports that were switched off."""
    model = trial.plan.models[name].in_detail()
    found = fit_ways(sweeps, model.topology.ports, reciprocal=model.reciprocal)
    # A wave that leaks into an idle port comes back through the board.
    through_idle_ports = max(model.topology.ports - 2, 1) * np.mean([abs(s[1, 0]) ** 2 for s in sweeps.values()])
    shown = found.variance > _NOISE_MARGIN * noise
    leaked = max(found.variance - noise if shown else _NOISE_MARGIN * noise, 1e-12)
    isolation_db = decibels(through_idle_ports / leaked)
    needed_db = trial.accuracy_db
    if (reflections := np.abs(found.ways.directivity).max(axis=0)).max() > 1:
        raise BreachError(
            f"no passive path explains port {reflections.argmax() + 1}; the switch is miswired or stuck",
            "a reflection below 1",
            f"{reflections.max():.1f}",
        )
    if shown and isolation_db < needed_db:
        equations = Equations(sweeps, found.ways.known.shape, reciprocal=model.reciprocal)
        residuals = equations.as_sweeps(equations.solved(found.ways).residuals)
        first, second = sorted(max(residuals, key=lambda key: power(residuals[key]).sum())[1])
        raise BreachError(
            f"ports {first + 1} and {second + 1} differ when the switch turns them round, by more than the error "
            "terms of its paths explain; the switch is miswired, stuck or leaky",
            f"an isolation of {needed_db + _BELOW_ISOLATION_DB:.0f} dB or more",
            f"{max(isolation_db, 0):.0f} dB",
        )
    how = "about" if shown else "at least"
    trial.remark = (
        f"The switch's isolation is {how} {isolation_db:.0f} dB, which allows a calibration to reach "
        f"{how} {math.floor(isolation_db + 0.5) - _BELOW_ISOLATION_DB} dB."
    )
