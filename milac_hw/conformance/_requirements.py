"""The contract, which milac conform --list prints."""

from collections.abc import Callable

import attrs

from milac_hw.conformance import _analyzers, _band, _boards, _loop, _machine, _radios, _signals
from milac_hw.conformance._trial import Trial


@attrs.frozen
class Requirement:
    """`check` runs once for each "board", for each "direction", or for the whole "bench"."""

    number: str
    scope: str
    check: Callable[[Trial, str], None]
    text: str

    @property
    def needs_band(self) -> bool:
        return self.check.__module__ == _band.__name__

    @property
    def needs_radio(self) -> bool:
        return self.check.__module__ == _radios.__name__


REQUIREMENTS = tuple(
    Requirement(*row)
    for row in (
        ("I1", "bench", _signals.identities, "Every instrument has an identity, the same on every connection."),
        (
            "B1",
            "board",
            _boards.read_back,
            "After a slot is selected, the board reads back that slot and its configuration from the instrument.",
        ),
        ("B2", "board", _boards.atomic_switching, "An upload changes no cell. Selecting a slot applies all of it."),
        ("B3", "board", _boards.settling, "Selecting a slot returns only when the cells have settled."),
        ("B4", "board", _boards.refusals, "A bad command is refused, and changes nothing."),
        (
            "B5",
            "board",
            _boards.safe_state,
            "Both safe() and reset() reach the safe state. Only reset() empties the slots.",
        ),
        ("B6", "board", _boards.reconnection, "Reconnecting leaves the board as it was."),
        ("B7", "board", _boards.model_agreement, "The board agrees with its model to board.model_accuracy_db."),
        ("B8", "board", _boards.port_order, "The ports are in the stated order."),
        ("B9", "board", _boards.reciprocity, "A board of real or lossless cells is reciprocal."),
        ("B10", "board", _boards.passivity, "A passive configuration shows no gain."),
        ("B11", "board", _machine.state_machine, "Any sequence of operations matches the reference model."),
        (
            "B12",
            "board",
            _band.edge_agreement,
            "The board agrees with its model at the band's edges.",
        ),
        ("A1", "board", _analyzers.analyzer_sweeps, "An analyzer gives the asked frequencies, to 1 Hz, at 50 Ω."),
        ("A2", "board", _analyzers.true_sweeps, "Each sweep is new, and shows the ports that its switch was given."),
        ("A3", "board", _band.sweep_points, "Each point of a sweep across the band is at its own frequency."),
        ("S1", "direction", _signals.linearity, "Source and receiver are linear over the complex numbers."),
        ("S2", "direction", _signals.repeatability, "The same burst gives the same capture, phase included."),
        (
            "S3",
            "direction",
            _signals.freshness,
            "A capture holds the burst that was sent after arming. Without one, it is an error.",
        ),
        ("S4", "direction", _signals.bad_bursts, "A bad burst or capture is refused, and changes nothing."),
        ("S5", "bench", _signals.uplink_order, "The uplink's chains are in the order of the board's inputs."),
        (
            "S6",
            "bench",
            _signals.tdd_reciprocity,
            "The downlink is the transpose of the uplink, apart from one common factor.",
        ),
        ("S7", "direction", _band.orthogonality, "What is sent on one subcarrier arrives on no other."),
        (
            "S8",
            "bench",
            _band.edge_reciprocity,
            "The downlink is the uplink's transpose at the band's edges too.",
        ),
        ("R1", "direction", _radios.true_gain, "A radio's gain is the one that it reads back."),
        ("R2", "direction", _radios.silence, "A radio sends nothing between bursts, nor after switch_off()."),
        ("R3", "bench", _radios.retuning, "After a retune, a radio's chains stay as they are, and can be calibrated."),
        ("C1", "bench", _signals.channel_blocks, "A block's index decides its channel."),
        ("L1", "bench", _loop.whole_loop, "The loop's pilots and downlink have the statistics that theory predicts."),
    )
)
