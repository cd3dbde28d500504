"""The fair conditions: what a comparison fills in where the user has not chosen, so that each design does its best."""

from typing import Any

import attrs

from milac_hw._parts import is_usual
from milac_hw.control._design import Design
from milac_hw.radio._models import Scene
from milac_hw.setup._schema import Setup
from milac_hw.tuning._tuners import PaperForm

# Below this rate for each served user, in bit/s/Hz, WMMSE gains more by sharing out the power than its steps cost.
WMMSE_BELOW = 3.0


def fair_changes(design: Design, scene: Scene, setup: Setup | None) -> dict[str, Any]:
    """As keys, which serve a setup and a design alike. A `setup` may give the host's speed and leave the clock open."""
    downlink, mixes = design.downlink, design.tuner.mixing == "full"
    wanted = {
        "training.repeats": (design.training.repeats, "auto"),
        "system.uplink_noise": (design.receivers.uplink_noise, "receivers"),
        "precoding.robust": (downlink.robust, True),
    }
    wanted |= {"precoding.tune_for": (design.tuner.tune_for, "rate")} if mixes else {}
    # A frame through the loaded precoder is cheap. Without one, renewal helps only while the channel moves.
    listens = design.routes[0] == design.routes[1] and all(own.reciprocal for own in design.models.values())
    moves = bool(scene.speed_m_per_s or scene.period_s)
    if design.stages and mixes and not isinstance(design.tuner, PaperForm) and (listens or moves):
        wanted["precoding.renew_digital"] = downlink.renew_digital, True
    changes = {key: value for key, (own, value) in wanted.items() if is_usual(own)}
    is_open = design.clock is attrs.fields(Design).clock.default if setup is None else "timing.clock" not in setup.given
    changes |= {"timing.clock": "modelled"} if is_open else {}
    changes |= {"precoding.method": "rzf-equal"} if may_choose_precoder(design) else {}
    return {"power.amplifiers": "before"} | changes


def may_choose_precoder(design: Design) -> bool:
    return design.precoder is attrs.fields(Design).precoder.default and not isinstance(design.tuner, PaperForm)
