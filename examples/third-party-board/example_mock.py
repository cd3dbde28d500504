"""A mock of the Acme VX-32 on a loopback socket. It tells `on_update` the voltages of its outputs."""

import contextlib
import socketserver
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def mock_dac(on_update: Callable[[list[float]], object]) -> Iterator[str]:
    """Serve it, and give its VISA address. The list of voltages starts with channel 1."""
    staged, outputs = [0.0] * 33, [0.0] * 33

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def reply(self, command: str, *arguments: str) -> str | None:
            if command == "STAGE":
                staged[int(arguments[0])] = float(arguments[1])
            elif command == "UPDATE":
                outputs[:] = staged
                on_update(outputs[1:])
            elif command == "OUT?":
                return f"{outputs[int(arguments[0])]:.5f}"
            return {"*IDN?": "Acme,VX-32,0001,1.0", "SYST:ERR?": '0,"No error"'}.get(command)

        def handle(self) -> None:
            with contextlib.suppress(ConnectionError):
                for line in self.rfile:
                    if (words := line.decode().replace(",", " ").split()) and (reply := self.reply(*words)):
                        self.wfile.write(f"{reply}\n".encode())

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET"
        finally:
            server.shutdown()
