"""Requirements on sources, receivers and the channel. A check of one link takes its direction."""

import numpy as np
from hypothesis import strategies as st

from milac_hw._errors import CaptureError, InputError
from milac_hw.conformance._readings import Path, Reading, Uplink, expect_close, scramble
from milac_hw.conformance._trial import BreachError, LackError, Trial, expect, expect_refusal, need
from milac_hw.conformance.strategies import bursts
from milac_hw.maths._arrays import Array
from milac_hw.maths._model import through_stages
from milac_hw.setup._channels import statistics


def identities(trial: Trial, _: str) -> None:
    for role, instrument in trial.bench.instruments().items():
        before = instrument.identity
        instrument.reconnect()
        trial.examples += 1
        if not before:
            raise BreachError(f"{role} has no identity", "maker, model and serial number", repr(before))
        expect(f"the identity of {role} after reconnecting", before, instrument.identity)


def _path(trial: Trial, direction: str) -> Path:
    path = Path(trial, direction)
    scramble(trial)
    return path


def linearity(trial: Trial, direction: str) -> None:
    path = _path(trial, direction)
    if direction == "uplink":
        # A trained combiner and a strong fade put about this much more into the receiver than a random board does.
        path.amplify(4)

    def check(x: Array, y: Array, a: complex) -> None:
        expected = path.averaged(x) * a + path.averaged(y) * 0.5
        expect_close(
            "a·x + y/2 does not give the same sum of captures", expected, path.averaged(a * x + y / 2), trial.tolerance
        )

    factors = st.sampled_from([0.5j, -0.5, 0.5, 0.1 - 0.2j])
    trial.for_all(check, x=bursts(path.source.channels), y=bursts(path.source.channels), a=factors)


def repeatability(trial: Trial, direction: str) -> None:
    path = _path(trial, direction)

    def check(burst: Array) -> None:
        expect_close("the same burst gave another capture", path.averaged(burst), path.averaged(burst), trial.tolerance)

    trial.for_all(check, burst=bursts(path.source.channels))


def freshness(trial: Trial, direction: str) -> None:
    path = _path(trial, direction)

    def check(burst: Array) -> None:
        before = path.averaged(burst)
        silence = path.averaged(0 * burst)
        # An offset within the tolerance of the signal is not stale data.
        expected = Reading(0 * silence.values, trial.tolerance**2 * float(np.mean(np.abs(before.values) ** 2)))
        expect_close("silence after a burst did not give silence", expected, silence, 0)

    trial.for_all(check, burst=bursts(path.source.channels))
    path.receiver.arm(2, path.level_w)
    expect_refusal("fetching without a trigger", path.receiver.fetch, CaptureError)


def bad_bursts(trial: Trial, direction: str) -> None:
    path = _path(trial, direction)
    source, receiver = path.source, path.receiver
    source.load(path.amplitudes[:, None] * np.ones((source.channels, 3)))
    for what, action in {
        "a burst with a row too many": lambda: source.load(np.zeros((source.channels + 1, 2))),
        "a burst of NaN": lambda: source.load(np.full((source.channels, 2), np.nan)),
        "a capture of no symbols": lambda: receiver.arm(0, path.level_w),
    }.items():
        trial.examples += 1
        expect_refusal(what, action, InputError)
    receiver.arm(3, path.level_w)
    source.fire()
    expect("the capture of the burst loaded before", (receiver.channels, 3), receiver.fetch().symbols.shape)


def uplink_order(trial: Trial, _: str) -> None:
    uplink, trial.examples = Uplink(trial), 1
    if not uplink.measured.differs(uplink.measured * 0, 0):
        raise BreachError("the uplink shows no signal above its noise", "the users' bursts", uplink.measured.values)
    what = "no channel explains the uplink through the board's model; check the order of the chains"
    expect_close(what, uplink.fitted, uplink.measured, trial.tolerance)


def tdd_reciprocity(trial: Trial, _: str) -> None:
    downlink, uplink, plan = Path(trial, "downlink"), Uplink(trial), trial.plan

    def check(state: int) -> None:
        applied = scramble(trial, 1000 + state)
        stages = [(plan.models[name], applied[name]) for name, _ in plan.downlink_places]
        beams = through_stages(stages, plan.antennas).forward(np.diag(downlink.amplitudes))
        seen, weights = uplink.through(beams.T, trial.tolerance), uplink.path.amplitudes
        measured = downlink.response()
        measured = Reading(measured.values.T * weights, measured.variance * weights.max() ** 2)
        # Neither a calibration nor a precoder knows of a factor that is common to all chains and users.
        best = np.vdot(measured.values, seen.values) / (np.vdot(measured.values, measured.values) or 1)
        factor = complex(np.exp(1j * np.angle(best)) * np.clip(abs(best), 0.7, 1.4))
        expect_close("the downlink is not the transpose of the uplink", seen, measured * factor, 2 * trial.tolerance)

    trial.for_all(check, state=st.integers(0, 1000))


def channel_blocks(trial: Trial, _: str) -> None:
    emulator, path = need(trial.bench.channel_emulator, "channel emulator"), _path(trial, "uplink")
    snapshots = statistics(trial.plan.setup).snapshots
    if (count := 1000 if snapshots is None else len(snapshots)) < 2:
        raise LackError("the channel has only one snapshot")

    def check(block: int) -> None:
        seen = []
        for index in (block, block + 1, block):
            emulator.set_block(index)
            seen.append(path.response())
        expect_close("the same block gave another channel", seen[0], seen[2], trial.tolerance)
        if snapshots is None and not seen[0].differs(seen[1], trial.tolerance):
            raise BreachError(
                "the next block gave the same channel", f"anything but {seen[0].values[0, 0]:.4g}", seen[1].values[0, 0]
            )

    trial.for_all(check, block=st.integers(0, count - 2))
