"""One emulated instrument on a loopback socket or a pseudo-terminal."""

import contextlib
import os
import select
import socket
import threading
import time

from milac_hw._errors import InputError
from milac_hw.simulator._lab._device import Device
from milac_hw.simulator._lab._faults import REPLY_FAULTS, Faults
from milac_hw.simulator._lab._scpi import Framer, ScpiError

_CHUNK_BYTES = 1 << 18
_STALLED_CLIENT_S = 5.0
# A serial line has no connection to end, so silence ends an unfinished message.
_ABANDONED_S = 1.0


class Terminal:
    """The instrument's end of a pseudo-terminal, with a socket's methods."""

    def __init__(self) -> None:
        try:
            import tty
        except ImportError:
            raise InputError(
                'emulator.serial and emulator.board = "firmware" need a pseudo-terminal, which Windows lacks'
            ) from None
        # The far end is held open too, so that the line stays up between clients.
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self.path = os.ttyname(self._far)

    def fileno(self) -> int:
        return self._near

    def recv(self, count: int) -> bytes:
        return os.read(self._near, count)

    def sendall(self, data: bytes) -> None:
        while data and select.select([], [self], [], _STALLED_CLIENT_S)[1]:
            data = data[os.write(self._near, data) :]

    def close(self) -> None:
        os.close(self._near)
        os.close(self._far)


class Server:
    """Like an instrument's parser, one thread serves every client, the oldest first."""

    def __init__(self, device: Device, lock: threading.Lock, faults: Faults, late_s: float, *, serial: bool) -> None:
        self.device, self.faults, self._lock, self._late_s = device, faults, lock, late_s
        faults.terminator = device.terminator
        self._kinds = (*REPLY_FAULTS, "rebooted") if device.restarts else REPLY_FAULTS
        self._clients: dict[socket.socket | Terminal, Framer] = {}
        self._listener: socket.socket | None = None
        if serial:
            terminal = Terminal()
            self._clients[terminal], self.address = device.framer(), f"ASRL{terminal.path}::INSTR"
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            self.address = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self._stop, self._stopped = socket.socketpair()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._stop.close()
        self._thread.join()

    def _serve(self) -> None:
        own = [self._stopped, *filter(None, [self._listener])]
        try:
            while self._stopped not in (ready := select.select([*own, *self._clients], [], [], _ABANDONED_S)[0]):
                for client, framer in list(self._clients.items()):
                    if client in ready and client in self._clients:
                        self._read(client, framer)
                    elif not ready and self._listener is None:
                        framer.clear()
                if self._listener is not None and self._listener in ready:
                    self._accept(self._listener)
        finally:
            for end in (*own, *self._clients):
                end.close()

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            client, _ = listener.accept()
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client.settimeout(_STALLED_CLIENT_S)
            self._clients[client] = self.device.framer()
            with self._lock:
                self.device.connected()

    def _hang_up(self) -> None:
        for client in list(self._clients):
            self._drop(client)

    def _drop(self, client: socket.socket | Terminal) -> None:
        self._clients[client].clear()
        if isinstance(client, socket.socket):
            del self._clients[client]
            client.close()

    def _read(self, client: socket.socket | Terminal, framer: Framer) -> None:
        try:
            if not (data := client.recv(_CHUNK_BYTES)):
                raise ConnectionResetError
            for message in framer.feed(data):
                self._answer(client, message)
        except ScpiError as error:
            self.device.report(error)
            self._drop(client)
        except OSError:
            if client in self._clients:
                self._drop(client)

    def _answer(self, client: socket.socket | Terminal, message: bytes) -> None:
        self.faults.saw(message)
        with self._lock:
            if (reply := self.device.execute(message)) is None or not reply + self.device.terminator:
                return
            if (fault := self.faults.draw(self._kinds)) == "rebooted":
                self.device.restart()
            busy_s, self.device.busy_s = self.device.busy_s, 0.0
        if busy_s:
            time.sleep(busy_s)
        if fault in ("dropped", "rebooted"):
            self._hang_up()
        else:
            if fault == "late":
                time.sleep(self._late_s)
            client.sendall(self.faults.spoil(fault, reply))
