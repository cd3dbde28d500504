"""One process to an instrument, among those of one computer.

The lock is an exclusive transaction on an empty SQLite file. That works alike on every system, and ends with
its holder.
"""

import collections
import contextlib
import datetime
import getpass
import hashlib
import logging
import os
import socket
import sqlite3
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from milac_hw._errors import InstrumentError
from milac_hw.drivers.link._transport import visa_address

# The ways into a host that is a single instrument. Any other port or name may be one of several behind a gateway.
_FRONT_DOORS = ("inst0", "hislip0", "hislip0,4880", "5025")
_RACE_S = 0.1

_mutex = threading.RLock()
_users: collections.Counter[tuple[int, str]] = collections.Counter()
_held: dict[tuple[int, str], contextlib.ExitStack] = {}


def instrument_key(address: str) -> str:
    """The same for the usual spellings of one instrument's address."""
    from pyvisa import rname

    try:
        parsed = rname.parse_resource_name(visa_address(address))
    except ValueError:
        return address.lower()  # a vendor's alias
    if isinstance(parsed, rname.TCPIPInstr | rname.TCPIPSocket):
        host, comma, port = parsed.host_address.lower().partition(",")
        with contextlib.suppress(OSError, UnicodeError):
            host = socket.gethostbyname(host)
        door = parsed.port.lstrip("0") if isinstance(parsed, rname.TCPIPSocket) else parsed.lan_device_name.lower()
        return f"{host}{comma}{port}" + ("" if door in _FRONT_DOORS else f" {door}")
    if isinstance(parsed, rname.ASRLInstr):
        return os.path.realpath(parsed.board) if "/" in parsed.board else f"com{parsed.board.lower().lstrip('com')}"
    if isinstance(parsed, rname.USBInstr):
        with contextlib.suppress(ValueError):
            return f"usb {int(parsed.manufacturer_id, 0)} {int(parsed.model_code, 0)} {parsed.serial_number.lower()}"
    return str(parsed).lower()


def _folder() -> Path:
    """Shared by all accounts, which the temporary folder is not on Windows or macOS."""
    shared = Path(os.environ.get("PROGRAMDATA", tempfile.gettempdir()) if os.name == "nt" else "/tmp")
    with contextlib.suppress(FileExistsError):
        (shared / "milac-hw-locks").mkdir()
        (shared / "milac-hw-locks").chmod(0o777)
    return shared / "milac-hw-locks"


def _create(path: Path, text: str = "") -> None:
    with path.open("x", encoding="utf-8", errors="replace") as file:
        file.write(text)
    path.chmod(0o666)


def _this_process() -> str:
    user = "an unknown user"
    with contextlib.suppress(OSError, KeyError, ImportError):
        user = getpass.getuser()
    # Any account can read this, so the arguments are left out.
    program = Path(sys.argv[0]).name if sys.argv else ""
    program = "milac" if program == "__main__.py" and "milac_hw" in sys.argv[0] else program or "Python"
    return f"process {os.getpid()} ({program}) of {user}, since {datetime.datetime.now():%Y-%m-%d %H:%M:%S}"


def _acquire(address: str, key: str) -> contextlib.ExitStack:
    with contextlib.ExitStack() as stack:
        try:
            path = _folder() / hashlib.sha256(key.encode(errors="replace")).hexdigest()[:32]
            note = path.with_suffix(".txt")
            with contextlib.suppress(FileExistsError):
                _create(path)
            database = sqlite3.connect(path, timeout=_RACE_S, isolation_level=None, check_same_thread=False)
            stack.callback(database.close)
            database.execute("PRAGMA journal_mode = MEMORY")
            database.execute("BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:
            if getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_BUSY:
                # A full disk must not stand between a user and the safe state.
                logging.getLogger("milac_hw.drivers").warning("%s is not locked against others: %s", address, error)
                return contextlib.ExitStack()
            holder = "another process"
            with contextlib.suppress(OSError):
                holder = note.read_text("utf-8", "replace")[:200] or holder
            raise InstrumentError(f"{address} is in use by {holder}; wait for it, or end it") from None
        _forget(note)
        with contextlib.suppress(OSError):
            _create(note, _this_process())
        stack.callback(_forget, note)
        return stack.pop_all()


def _forget(note: Path) -> None:
    with contextlib.suppress(OSError):
        note.unlink()


@contextlib.contextmanager
def reserved(address: str) -> Iterator[None]:
    """Hold an instrument, or say who does. One process may hold it many times."""
    own = os.getpid(), instrument_key(address)  # a forked child inherits these tables, but not the locks
    with _mutex:
        if not _users[own]:
            _held[own] = _acquire(address, own[1])
        _users[own] += 1
    try:
        yield
    finally:
        with _mutex:
            _users[own] -= 1
            if not _users[own]:
                del _users[own]
                _held.pop(own).close()
