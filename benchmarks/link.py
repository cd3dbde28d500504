"""The link against a raw socket and against PyVISA, with the servers in processes of their own."""

import contextlib
import multiprocessing
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyvisa
from timing import report, side_by_side

from milac_hw import load_setup, open_bench
from milac_hw.drivers import Link

DATA = np.random.default_rng(1).standard_normal(125_000)


def answer(listener: socket.socket) -> None:
    """The least that a server can do, so that the clients' own cost shows."""
    replies = {b"*IDN?": b"Acme,Mock,1,1\n", b"DATA?": b"#71000000" + DATA.tobytes() + b"\n"}
    connection, _ = listener.accept()
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with contextlib.suppress(ConnectionError):
        for line in connection.makefile("rb"):
            connection.sendall(replies.get(line.strip(), b""))


def large_read() -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        for _ in range(2):
            multiprocessing.Process(target=answer, args=(listener,), daemon=True).start()
        address = f"TCPIP::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        resource = pyvisa.ResourceManager("@py").open_resource(address, read_termination="\n", write_termination="\n")
        with Link(address) as link:
            works = (
                lambda: link.query_block("DATA?", np.frombuffer),
                lambda: resource.query_binary_values("DATA?", "d", container=np.array),
            )
            assert all(np.array_equal(work(), DATA) for work in works)
            report("1 MB read, against query_binary_values", *side_by_side(*works))


def frame_switch(lab: Path) -> None:
    setup = load_setup(lab)
    with open_bench(setup) as bench:
        board = bench.boards["main"]
        board.store(0, board.info.safe_configuration())
        with socket.create_connection(("127.0.0.1", setup.instruments["main"]["address"].split("::")[2])) as raw:
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

            def round_trip(message: bytes, reply: bytes) -> None:
                raw.sendall(message)
                assert raw.recv(100) == reply

            ours, same, least = side_by_side(
                lambda: board.select(0),
                lambda: round_trip(b"SLOT:SEL 0,0\nSYST:ERR?\n", b'+0,"No error"\n'),
                lambda: round_trip(b"*OPC?\n", b"1\n"),
            )
    for name, raw_s in (("the same bytes", same), ("a bare *OPC?", least)):
        print(f"frame switch: {1e6 * ours:.0f} µs, {ours / raw_s:.2f}× a raw socket with {name}")


if __name__ == "__main__":
    large_read()
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "milac_hw", "emulate", "bench", "--write-setup", f"{folder}/lab.toml"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
            try:
                server.stdout.readline()
                frame_switch(Path(folder, "lab.toml"))
            finally:
                server.terminate()
