"""The twin of a board that is known only by its calibration."""

import attrs

from milac_hw.boards._specimen import Flaws
from milac_hw.setup._hardware_sections import TwinSetup
from milac_hw.setup._schema import Setup

# The keys of [twin] that make its boards or its RF chains differ from their design.
BOARD_ERRORS = (
    *(name for name in attrs.fields_dict(Flaws) if name in attrs.fields_dict(TwinSetup) and name != "seed"),
    *("calibration", "layout", "network", "settling_constant_s"),
    *("chain_gain_db", "chain_phase_deg", "chain_delay_s"),
)


def as_calibrated(setup: Setup) -> Setup:
    """A twin without hidden errors is only the design, so it becomes the board that the calibration describes."""
    as_designed = all(getattr(setup.twin, name) == getattr(TwinSetup(), name) for name in BOARD_ERRORS)
    if setup.backend != "twin" or setup.board.calibration is None or not as_designed:
        return setup
    return attrs.evolve(setup, twin=attrs.evolve(setup.twin, calibration=setup.board.calibration))
