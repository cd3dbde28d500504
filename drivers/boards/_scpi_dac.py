"""A board biased by any SCPI DAC, through command templates."""

from collections.abc import Mapping

import attrs

from milac_hw._keys import key
from milac_hw.drivers.boards._dac import DacBoard, DacOptions, DacUnit
from milac_hw.drivers.link._link import Link
from milac_hw.drivers.link._site import Site, check_template
from milac_hw.drivers.link._wire import format_number


@attrs.frozen(kw_only=True)
class ScpiDacOptions(DacOptions):
    """Any SCPI DAC."""

    set_command: str = key(attrs.NOTHING, "The command that sets {volts} on {channel}, or stages it for apply_command.")
    query_command: str = key(attrs.NOTHING, "The query for the voltage of {channel}.")
    channel_commands: tuple[str, ...] = key(
        (), "Commands that prepare {channel}. They are sent after its voltage is first set."
    )
    apply_command: str | None = key(
        None, "The command that applies all staged voltages at once. It must be safe to repeat."
    )
    error_query: str = key(
        "SYST:ERR?", 'The query for the error queue. Use "*ESR?" if there is no queue, or "*OPC?" if there is neither.'
    )
    channel_range: tuple[int, int] = key(attrs.NOTHING, "A unit's first and last channel.", low=0, high=100_000)
    range_v: tuple[float, float] = key(attrs.NOTHING, "The lowest and the highest output voltage.")
    bits: int = key(16, "The DAC's resolution over range_v.", low=1, high=32)


class ScpiDacBoard(DacBoard):
    def __init__(self, site: Site) -> None:
        self._options = options = site.options(ScpiDacOptions)
        # The voltage is text by then, so a template cannot round it with a numeric format.
        check_template(site, "set_command", options.set_command.replace("{volts:", "{"), {"channel": 1, "volts": "0"})
        check_template(site, "query_command", options.query_command, {"channel": 1})
        for template in options.channel_commands:
            check_template(site, "channel_commands", template, {"channel": 1})
        (first, last), (low, high) = options.channel_range, options.range_v
        unit = DacUnit(range(first, last + 1), (low, high), (high - low) / 2**options.bits, options.error_query)
        super().__init__(site, options, unit)

    def _stage(self, link: Link, volts: Mapping[int, float], afresh: bool) -> None:
        options = self._options
        messages = [options.set_command.format(channel=c, volts=format_number(v)) for c, v in volts.items()]
        if afresh:
            # Outputs are switched on last, so that none ever shows an earlier user's voltage.
            messages = [*options.setup_commands, *messages, *filter(None, [options.apply_command])]
            messages += [template.format(channel=c) for c in volts for template in options.channel_commands]
        link.write(*messages)

    def _commit(self, link: Link) -> None:
        if self._options.apply_command:
            link.write(self._options.apply_command)

    def _query(self, channel: int) -> str:
        return self._options.query_command.format(channel=channel)
