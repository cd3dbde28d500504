"""The rows of wiring.csv for each chip's supplies, grounds and straps."""

_GROUNDS = (
    ("GND", "the Pico: GND", "ground"),
    ("GND", "the board: the return of its bias", "ground"),
)
SUPPLIES = {
    "ltc2668": (
        *_GROUNDS,
        ("GND", "every LTC2668: GND and REFLO", "ground"),
        ("GND", "every LTC2668: V-", "no negative supply, so that no output can give forward bias"),
        ("GND, through capacitors", "every LTC2668: REF and REFCOMP", "as its data sheet says; a module has them"),
        (
            "+15 V and -15 V",
            "a module DC2025A, in place of the 12 V and of V- on GND",
            'it has a negative supply, so it needs firmware.dac_check = "span"',
        ),
        ("12 V supply", "every LTC2668: V+", "the outputs' supply; its negative terminal is GND"),
        ("5 V, regulated from the 12 V", "every LTC2668: VCC (AVP)", "analog supply"),
        ("3.3 V, regulated from the 12 V", "every LTC2668: IOVCC (OVP)", "logic supply"),
        (
            "5 V, regulated from the 12 V",
            "every LTC2668: MSP0, MSP1 and MSP2",
            "all three high: software sets the span",
        ),
        ("3.3 V, regulated from the 12 V", "every LTC2668: LDAC and CLR", "inactive"),
        ("GND", "every LTC2668: TGP", "unused"),
    ),
    "ltc2656": (
        *_GROUNDS,
        ("GND", "every LTC2656: GND and REFLO", "ground"),
        ("GND", "every amplifier: its negative supply", "so that no output can give forward bias"),
        (
            "a supply above firmware.full_scale_v",
            "every amplifier: its positive supply",
            "its negative terminal is GND",
        ),
        ("3.3 V, regulated from that supply", "every LTC2656: VCC", "the -L version, so that SDO suits the Pico"),
        ("GND", "every LTC2656: PORSEL", "start at zero scale"),
        ("3.3 V, regulated from that supply", "every LTC2656: LDAC and CLR", "inactive"),
    ),
    "74hc595": (
        *_GROUNDS,
        ("GND", "every 74HC595: GND and OE", "ground; outputs enabled"),
        ("GND", "every capacitor: GND", "ground"),
        ("the Pico: 3V3", "every 74HC595: VCC and SRCLR", "supply; never cleared"),
        ("the Pico: 3V3", "every capacitor: VDD", "supply, which comes and goes with the Pico's"),
    ),
}
