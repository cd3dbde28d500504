"""Requirements on sources, receivers and the channel. A check of one link takes its direction."""

import itertools

import numpy as np
from hypothesis import strategies as st

from milac_hw._arrays import Array
from milac_hw._errors import CaptureError, InputError
from milac_hw.boards._kind import through_stages
from milac_hw.conformance._readings import Path, Reading, Uplink, expect_close, scramble
from milac_hw.conformance._trial import BreachError, LackError, Trial, expect, expect_refusal, need
from milac_hw.conformance.strategies import bursts

# A trained combiner and a strong fade give the receiver about this much more amplitude than a random board does.
_COMBINER_GAIN = 4
_BLOCKS_TO_DIFFER = 30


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
        path.amplify(_COMBINER_GAIN)

    def check(x: Array, y: Array, a: complex) -> None:
        expected = path.averaged(x) * a + path.averaged(y) * 0.5
        expect_close(
            "the capture of a·x + y/2 is not the same combination of the captures of x and y",
            expected,
            path.averaged(a * x + y / 2),
            trial.tolerance,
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
        stages = [
            (plan.models[name].in_detail(), applied.get(name, plan.models[name].encoding.safe()))
            for name, _ in plan.downlink_places
        ]
        beams = through_stages(stages, plan.array, downlink.offset_hz).forward(np.diag(downlink.amplitudes))
        seen, weights = uplink.through(beams.T, trial.tolerance), uplink.path.amplitudes
        measured = downlink.response()
        measured = Reading(measured.values.T * weights, measured.variance * weights.max() ** 2)
        measured = Reading(downlink.turned_like(measured.values, seen.values), measured.variance)
        # Neither a calibration nor a precoder knows of a factor that is common to all chains and users.
        best = np.vdot(measured.values, seen.values) / (np.vdot(measured.values, measured.values) or 1)
        factor = complex(np.exp(1j * np.angle(best)) * np.clip(abs(best), 0.7, 1.4))
        expect_close("the downlink is not the transpose of the uplink", seen, measured * factor, 2 * trial.tolerance)

    trial.for_all(check, state=st.integers(0, 1000))


def channel_blocks(trial: Trial, _: str) -> None:
    emulator, path = need(trial.bench.channel_emulator, "channel emulator"), _path(trial, "uplink")
    gaussian = trial.plan.scene.independent
    if (count := trial.plan.scene.blocks or 1000) < 2:
        raise LackError("the channel has only one snapshot")

    def channel(block: int) -> Reading:
        emulator.set_block(block)
        return path.response()

    def check(block: int) -> None:
        first, following, again = channel(block), channel(block + 1), channel(block)
        expect_close("the same block gave another channel", first, again, trial.tolerance)
        # A draw h is as likely as −h, so at most half of them come near a channel that is clearly not zero.
        others = itertools.chain([following], map(channel, range(block + 2, block + _BLOCKS_TO_DIFFER + 1)))
        visible = gaussian and first.differs(Reading(0 * first.values, first.variance), trial.tolerance)
        if visible and not any(first.differs(other, trial.tolerance) for other in others):
            what = f"the next {_BLOCKS_TO_DIFFER} blocks gave the same channel"
            raise BreachError(what, f"anything but {first.values[0, 0]:.4g}", following.values[0, 0])

    path.amplify(_COMBINER_GAIN)
    trial.for_all(check, block=st.integers(0, count - 2))
