"""The chips through which a board's controller biases the cells."""

import attrs

from milac_hw._parts import Part, argument


@attrs.frozen(repr=False)
class BiasDacs(Part):
    """The hardware that milac firmware writes a program for."""

    dac: str = argument("ltc2668", "The DAC chip that biases the cells.", choices=("ltc2668", "ltc2656"))
    full_scale_v: float = argument(10.0, "The bias at a DAC's full scale, after any amplifier.", positive=True)
    dac_check: str = argument(
        "chain",
        "What the firmware reads back from the DACs: nothing, their frames through SDO, or also the LTC2668's "
        "output span through MUX.",
        choices=("none", "chain", "span"),
    )
