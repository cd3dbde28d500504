"""A board with its own controller, in the command set of docs/firmware.md."""

import functools
import zlib
from collections.abc import Callable

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw._errors import InstrumentError
from milac_hw._keys import key
from milac_hw.circuits._values import Configuration
from milac_hw.devices._board import Board, BoardInfo, empty_slot
from milac_hw.drivers.boards._watchdog import Feeder
from milac_hw.drivers.link._link import Message, RefusedError
from milac_hw.drivers.link._site import Linked, LinkOptions, Site, board_model
from milac_hw.drivers.link._wire import format_number, integer, number, refuse_markers

_RECORDS = {kind: np.dtype([("cell", "<u4"), ("value", value)]) for kind, value in (("i", "<u4"), ("c", "<c16"))}


@attrs.frozen(kw_only=True)
class ControllerOptions(LinkOptions):
    """A board's own controller."""

    watchdog_s: float = key(
        5.0,
        "A board that speaks version 2 of the commands goes to its safe state after this long without a message. "
        "0 turns that off.",
        low=0,
        high=3600,
    )


def checked(block: bytes) -> bytes:
    """A reply's data, which its CRC-32 follows."""
    if len(block) < 4 or zlib.crc32(block[:-4]) != int.from_bytes(block[-4:], "little"):
        raise ValueError("its checksum is wrong")
    return block[:-4]


@attrs.frozen(eq=False)
class _Slot:
    """The records of the cells that are not zero, and their CRC-32."""

    records: Array
    checksum: int


def _geometry(reply: str) -> tuple[int, ...]:
    if len(fields := tuple(map(integer, reply.split(",")))) != 6:
        raise ValueError(f"{reply!r} is not six numbers")
    return fields


class ControllerBoard(Linked, Board):
    """It remembers every slot, so that a board that restarted is filled again.

    `version` is that of the commands. `route` is its switch's last command, which a restart also loses.
    """

    def __init__(self, site: Site) -> None:
        options, model = site.options(ControllerOptions), board_model(site)
        super().__init__(options, [site.connect(options)])
        *found, cell_map, slots = self.link.query("BOARD:GEOM?", _geometry, twice=True)
        self.info = BoardInfo.of(model, slots, site.stage.range_s)
        topology, max_code = model.topology, self.info.max_code
        zeros = self.info.encoding.as_array(self.info.safe_configuration())
        self._cells, self._record = zeros.size, _RECORDS[zeros.dtype.kind]
        if found != (drawn := [topology.inputs, topology.outputs, self._cells, max_code or 0]):
            design = "{} inputs, {} outputs, {} cells and codes up to {}".format
            raise InstrumentError(
                f"{self.link.name} has {design(*found)}, but the setup has {design(*drawn)}; correct the setup, "
                "or write the firmware again"
            )
        if max_code is not None and cell_map != zlib.crc32((topology.pairs + 1).astype("<u2").tobytes()):
            raise InstrumentError(
                f"{self.link.name} lists its cells in another order than board.topology does; correct the setup, "
                "or write the firmware again"
            )
        self._settling_s = site.stage.settling_s
        # They go with every whole upload, which is what follows a restart.
        self._settings = [f"BOARD:SETT {format_number(self._settling_s)}"]
        self._slots: dict[int, _Slot] = {}
        self.route: list[str] = []
        self.version = self._ask_version()
        if self.version > 1 and model.volts(0, site.stage.bias_range_v) is not None:
            self._check_bias(site.stage.bias_range_v)
        self._watched = self.version > 1 and options.watchdog_s > 0
        self._settings += [f"BOARD:WATC {format_number(options.watchdog_s)}"] * (self.version > 1)
        self._feeder = Feeder(functools.partial(self.link.write, "BOARD:FEED"), options.watchdog_s)
        site.on_close(self._feeder.stop)

    def _ask_version(self) -> int:
        """By a command, since version 1 would leave an unknown query without any answer."""
        try:
            self.link.write("BOARD:FEED")
        except RefusedError:
            return 1
        return 2

    def _check_bias(self, wanted: tuple[float, float]) -> None:
        found = self.link.query("BOARD:BIAS?", lambda reply: np.array([*map(number, reply.split(","))]), twice=True)
        if found.shape != (2,) or not np.allclose(found, wanted, rtol=0, atol=1e-3):
            raise InstrumentError(
                f"{self.link.name} gives {' to '.join(f'{volts:g}' for volts in found)} V, but board.bias_v is "
                f"{wanted[0]:g} to {wanted[1]:g} V; write its firmware again with milac firmware"
            )

    def _listed(self, values: Array, cells: Array) -> Array:
        records = np.empty(len(cells), self._record)
        records["cell"], records["value"] = cells, values[cells]
        return records

    def _dense(self, records: Array) -> Array:
        values = np.zeros(self._cells, self._record["value"])
        values[records["cell"]] = records["value"]
        return values

    def _upload(self, slot: int, contents: _Slot) -> None:
        self.link.write((f"SLOT:DATA {slot},{contents.checksum},", contents.records.tobytes()), *self._settings)

    def _store(self, slot: int, configuration: Configuration) -> None:
        # Adding zero turns −0.0 into 0.0, so that equal values have equal bytes.
        values = self.info.encoding.as_array(configuration).ravel() + 0
        records = self._listed(values, np.flatnonzero(values))
        contents, before = _Slot(records, zlib.crc32(records.tobytes())), self._slots.pop(slot, None)
        if before is None:
            self._upload(slot, contents)
        else:
            changes = self._listed(values, np.flatnonzero(values != self._dense(before.records)))
            try:
                self.link.write((f"SLOT:PATC {slot},{contents.checksum},", changes.tobytes()))
            except RefusedError:
                self._upload(slot, contents)
        self._slots[slot] = contents

    def _select(self, slot: int) -> None:
        if slot not in self._slots:
            raise empty_slot(slot)
        commands = [*self.route, f"SLOT:SEL {slot},{self._slots[slot].checksum}"]
        if self._watched:
            self._feeder.start()
        for _ in range(2):
            try:
                return self.link.write(*commands, extra_s=self._settling_s)
            except RefusedError:
                self._upload(slot, self._slots[slot])
        return self.link.write(*commands, extra_s=self._settling_s)

    def active_slot(self) -> int | None:
        slot = self.link.query("SLOT:ACT?", integer, twice=True)
        return None if slot < 0 else slot

    def read_back(self) -> Configuration:
        def parse(block: bytes) -> Array:
            records = np.frombuffer(checked(block), self._record)
            if (records["cell"] >= self._cells).any():
                raise ValueError("it lists a cell that the board lacks")
            refuse_markers(np.append(records["value"].real, records["value"].imag))
            return self._dense(records)

        values = self.link.query_block("BOARD:DATA?", parse)
        self.link.check_errors()
        return self.info.encoding.from_array(values)

    def safe(self) -> None:
        self._feeder.stop()  # first, so that a board which misses the command still goes safe
        self.link.write("BOARD:SAFE", extra_s=self._settling_s)

    def reset(self) -> None:
        self._feeder.stop()
        self._slots.clear()
        self.link.write("*RST", extra_s=self._settling_s)

    def bad_commands(self) -> dict[str, Callable[[], None]]:
        """Each would give the safe state, or change nothing, if it were obeyed."""
        beyond = np.array([(self._cells, 0)], self._record).tobytes()
        unordered = np.array([(1, 0), (0, 0)], self._record).tobytes()
        messages: dict[str, Message] = {
            "an unknown command": "BOARD:NONSENSE",
            "an upload with a wrong checksum": ("SLOT:DATA 0,1,", b""),
            "an upload to a slot that does not exist": (f"SLOT:DATA {self.info.slots},0,", b""),
            "an upload that ends within a record": (f"SLOT:DATA 0,{zlib.crc32(bytes(3))},", bytes(3)),
            "an upload to a cell that does not exist": ("SLOT:DATA 0,0,", beyond),
            "a switch to a slot that does not exist": f"SLOT:SEL {self.info.slots},0",
            "an upload of cells out of order": ("SLOT:DATA 0,0,", unordered),
        }
        for slot, contents in list(self._slots.items())[:1]:
            messages["a switch with a wrong checksum"] = f"SLOT:SEL {slot},{contents.checksum ^ 1}"
            messages["a patch with a wrong checksum"] = (f"SLOT:PATC {slot},{contents.checksum ^ 1},", b"")
        if (empty := self.info.slots - 1) not in self._slots:
            messages["a switch to an empty slot"] = f"SLOT:SEL {empty},0"
            messages["a patch of an empty slot"] = (f"SLOT:PATC {empty},0,", b"")
        return {name: functools.partial(self.link.write, message) for name, message in messages.items()}
