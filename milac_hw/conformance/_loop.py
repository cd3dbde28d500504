"""The whole loop against theory.

Channel and noise are Gaussian, so the whitened pilots, and the whitened surprise of the downlink
given those pilots, each have an energy of known Gamma distribution.
"""

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw.conformance._readings import Path
from milac_hw.conformance._trial import BreachError, LackError, Trial, need, noise_bound
from milac_hw.control._design import Design
from milac_hw.control._plan import Plan, radiated_beams
from milac_hw.records._station import BaseStation
from milac_hw.setup._loading import load_setup
from milac_hw.setup._schema import Setup

# The bench's gains may be off by 1 dB.
_GAIN_MARGIN = 1.26


def _posteriors(station: BaseStation, captures: Array) -> tuple[list[tuple[Array, Array]], float, int]:
    """Each user's channel given the pilots, as a mean and a factor of its covariance. Also the pilots' statistic."""
    plan, observation = station.plan, station.combiner.observation and station.combiner.seen()
    subspace, despread = plan.subspace, plan.despread(station.combiner.combine(captures))
    found, whitened, count = {}, 0.0, 0
    for group, rows in zip(subspace.groups, subspace.heard, strict=True):
        root = group.whole_root
        if observation is not None:
            seen, noise = observation.combiner[rows] @ root, observation.noise[rows, rows]
        else:
            seen = root if subspace.basis is None else subspace.basis[:, rows].conj().T @ root
            noise = np.eye(len(seen))
        inverse = np.linalg.pinv(seen @ seen.conj().T + noise / plan.frame_snr, hermitian=True)
        values, vectors = np.linalg.eigh(np.eye(root.shape[1]) - seen.conj().T @ inverse @ seen)
        spread = root @ (vectors * np.sqrt(np.maximum(values, 0)))
        for user in group.users:
            own, gain = despread[rows, user], plan.path_gains[user]
            whitened, count = whitened + np.vdot(own, inverse @ own).real / gain, count + len(own)
            found[user] = root @ (seen.conj().T @ (inverse @ own)), np.sqrt(gain) * spread
    return [found[user] for user in sorted(found)], float(whitened), count


def _surprise(
    posteriors: list[tuple[Array, Array]], beams: Array, response: Array, variance: float, tolerance: float
) -> float:
    expected = np.array([mean @ beams for mean, _ in posteriors])
    response = response * np.exp(1j * np.angle(np.vdot(response, expected)))
    floor, total = variance + tolerance**2 * power(expected).mean(), 0.0
    for (_, spread), own, heard in zip(posteriors, expected, response, strict=True):
        factor = np.column_stack([beams.T @ spread, (np.sqrt(_GAIN_MARGIN) - 1) * own])
        total += np.vdot(
            heard - own, np.linalg.solve(factor @ factor.conj().T + floor * np.eye(len(own)), heard - own)
        ).real
    return total


def _as_told(plan: Plan) -> Setup | Design:
    """Theory needs the statistics that the channel emulator draws from, on the same boards."""
    if plan.setup is None:
        if plan.design.learning_blocks:
            raise LackError(
                "it needs the statistics that the channel is drawn from; give the design channel.statistics"
            )
        return plan.design.replace(training=plan.design.training.replace(tracking_share=0))
    keys = {f"training.{name}": None for name in ("statistics", "statistics_file", "tracking_share")}
    ports = plan.models["stage_b"].topology.inputs if "stage_b" in plan.models else None
    return load_setup(plan.setup, keys | {"precoding.stage_ports": ports})


def whole_loop(trial: Trial, _: str) -> None:
    plan, downlink = trial.plan, Path(trial, "downlink")
    need(trial.bench.channel_emulator, "channel emulator to draw the setup's channels")
    if not plan.scene.independent:
        raise LackError(
            "it needs independent Gaussian blocks, which snapshots, moving users and your own channel are not"
        )
    if plan.design.streams < plan.design.users:
        raise LackError("it needs an RF chain for each user; lower system.users")
    station, users = BaseStation(_as_told(plan), trial.bench), plan.design.users
    plan = station.plan
    station.next_block, pilots, count, surprise = trial.seed, 0.0, 0, 0.0
    while trial.examples < trial.most_examples and not trial.out_of_time(trial.examples):
        block, trial.examples = station.run_block(), trial.examples + 1
        posteriors, whitened, terms = _posteriors(station, block.captures)
        pilots, count = pilots + whitened, count + terms
        if plan.band.shape:
            trial.remark = "On a band, only the pilots are compared with theory. S6 and S8 test the downlink."
            continue
        beams = radiated_beams(plan, block.drive, station.precoder.sent)
        heard = downlink.response(block.drive, plan.subspace.antennas / users)
        response = downlink.turned_like(heard.values.T, np.array([mean @ beams for mean, _ in posteriors]).T).T
        surprise += _surprise(posteriors, beams, response, heard.variance, trial.tolerance)
    low, high = noise_bound(count, lower=True) / _GAIN_MARGIN, noise_bound(count) * _GAIN_MARGIN
    if not low <= pilots <= high:
        what = "the pilots' energy departs from the setup's channel and noise, as a ratio to theory"
        raise BreachError(what, f"{low / count:.2f} to {high / count:.2f}", pilots / count)
    if surprise > (high := noise_bound(count := trial.examples * users**2) * _GAIN_MARGIN):
        what = "the users receive more interference than the theory of the estimate allows, as a ratio to that theory"
        raise BreachError(what, f"at most {high / count:.2f}", float(surprise / count))
