"""The link against a scripted server that shares no code with the emulators."""

import contextlib
import logging
import signal
import socket
import socketserver
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from milac_hw import CaptureError, InputError, InstrumentError, StateError
from milac_hw.drivers import Link
from milac_hw.drivers.link import _link, _transport
from milac_hw.drivers.link._wire import Reader, format_number, number

IDENTITY = b"Acme,Mock,1,2"


class Script(socketserver.StreamRequestHandler):
    """`replies` lists, for each command, its successive replies: bytes, or a function of the socket."""

    def handle(self):
        server = self.server
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            self.request.sendall(server.greeting)
            for line in self.rfile:
                server.heard.append(command := line.strip().decode())
                usual = {"*IDN?": IDENTITY + b"\n", "SYST:ERR?": b'+0,"No error"\n'}.get(command, b"")
                reply = server.replies[command].pop(0) if server.replies.get(command) else usual
                if command.startswith("ECHO? "):
                    reply = line[6:]
                reply(self.request) if callable(reply) else self.request.sendall(reply)


@contextlib.contextmanager
def scripted(replies=None, greeting=b"", timeout_s=0.3):
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Script) as server:
        server.replies, server.greeting, server.heard, server.daemon_threads = replies or {}, greeting, [], True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            with Link(
                f"TCPIP::127.0.0.1::{server.server_address[1]}::SOCKET", name="mock", timeout_s=timeout_s
            ) as link:
                yield link, server
        finally:
            server.shutdown()


@pytest.fixture(params=["socket", "plain VISA"])
def _either_transport(request, monkeypatch):
    """Every resource but pyvisa-py's socket goes through VISA's own calls."""
    if request.param == "plain VISA":
        monkeypatch.setattr(_transport, "SocketTransport", lambda resource, _: _transport.Transport(resource, 2e5))


both = pytest.mark.usefixtures("_either_transport")


def hang_up(connection):
    connection.shutdown(socket.SHUT_RDWR)


@both
@pytest.mark.parametrize("data", [b"a\nb", b"ab\n", b"\n\n\n", b"#13", b"", bytes(range(256)) * 40])
@pytest.mark.parametrize("ending", [b"\n", b"\r\n", b""])
def test_a_block_is_read_exactly_and_the_next_reply_is_its_own(data, ending):
    with scripted({"DATA?": [b"#8%08d%b%b" % (len(data), data, ending)]}) as (link, _):
        assert link.query_block("DATA?", bytes) == data
        assert link.query("ECHO? 7") == "7"
        assert link.recoveries == 0


@both
@pytest.mark.parametrize(
    "bad", [b"", b"1.23", b"1.2x45\n", b"nan\n", b"\xff\n", hang_up, lambda c: (time.sleep(0.4), c.sendall(b"9\n"))]
)
def test_a_lost_garbled_or_late_reply_is_asked_for_again(bad):
    with scripted({"VOLT?": [bad, b"1.2345\n"]}) as (link, _):
        assert link.query("VOLT?", number) == 1.2345
        assert link.query("ECHO? 7") == "7"
        assert link.recoveries >= 1


@pytest.mark.parametrize("bad", [b"#0abcd\n", b"#15abc", b"#12abcd\n", b"#2x4abcd\n", b"1,2\n", b"#9999999999"])
def test_a_bad_block_is_asked_for_again(bad):
    with scripted({"DATA?": [bad, b"#14abcd\n"]}) as (link, _):
        assert link.query_block("DATA?", bytes) == b"abcd"


@both
@pytest.mark.parametrize(
    "left", [b"1.5\n", b"1.5", b'+0,"No error"\n', b"OK\nREADY\n", IDENTITY + b"\n", b"#15\n\xff\nab\n"]
)
def test_an_earlier_clients_unread_reply_is_skipped(left):
    with scripted({"*IDN?": [left + IDENTITY + b"\n"]}, greeting=left) as (link, _):
        assert link.identity == IDENTITY.decode()
        assert link.query("ECHO? 7") == "7"


def test_reading_twice_outvotes_a_wrong_digit():
    with scripted({"VOLT?": [b"7.5\n", b"1.5\n", b"1.5\n"]}) as (link, _):
        assert link.query("VOLT?", number, twice=True) == 1.5


def test_a_trickle_does_not_outlast_the_deadline():
    def trickle(connection):
        for _ in range(10_000):
            connection.sendall(b"1")
            time.sleep(0.02)

    with scripted({"SLOW?": [trickle] * 9}, timeout_s=0.1) as (link, server):
        with pytest.raises(InstrumentError, match=r"mock at TCPIP.*: SLOW\?: no complete reply"):
            link.query("SLOW?")
        assert 1 < server.heard.count("SLOW?") <= 5


def test_only_safe_commands_are_repeated():
    with scripted({"*TRG": [hang_up], "VOLT 1": [hang_up]}) as (link, server):
        with pytest.raises(InstrumentError, match=r"\*TRG: .*not safe to repeat"):
            link.write("*TRG", repeatable=False)
        link.write("VOLT 1")
        assert (server.heard.count("*TRG"), server.heard.count("VOLT 1")) == (1, 2)


def test_a_refusal_quotes_the_error_queue():
    with scripted() as (link, server):
        server.replies["SYST:ERR?"] = [b'-222,"Data out of range"\n', b'0,"No error"\n'] * 2
        with pytest.raises(InstrumentError, match='VOLT 99: refused with -222,"Data out of range"'):
            link.write("VOLT 99")
        link.write("VOLT 1")


IGNORED = b'-211,"Trigger ignored"\n'


def test_an_error_that_a_query_left_is_raised_once_with_that_query():
    with scripted({"SYST:ERR?": [IGNORED]}) as (link, _):
        link.query("ECHO? 1")
        with pytest.raises(CaptureError, match=r'held -211,"Trigger ignored" after ECHO\? 1'):
            link.check_errors()
        link.check_errors()


def test_an_earlier_error_holds_back_no_write_and_waits_for_one_check(caplog):
    with scripted({"SYST:ERR?": [IGNORED]}) as (link, server):
        link.query("ECHO? 1")
        link.write("OUTP OFF")
        link.write("VOLT 0")
        assert server.heard.count("OUTP OFF") == server.heard.count("VOLT 0") == 1
        assert "ECHO? 1" in caplog.text
        with pytest.raises(CaptureError, match="ECHO"):
            link.check_errors()
        link.check_errors()


def test_a_refusal_that_a_repeat_mends_is_logged_and_not_blamed_on_a_query(caplog):
    with scripted({"SYST:ERR?": [b'0,"No error"\n', b'-102,"Syntax error"\n']}) as (link, _):
        link.query("ECHO? 1")
        link.write("VOLT 1")
    assert 'VOLT 1: accepted when repeated, after -102,"Syntax error"' in caplog.text


def test_a_garbled_report_of_no_error_is_no_error():
    with scripted({"SYST:ERR?": [b'+4,"No error"\n']}) as (link, _):
        link.query("ECHO? 1")
        link.write("VOLT 1")


def test_another_instrument_at_the_address_is_noticed():
    with scripted() as (link, server):
        server.replies["*IDN?"] = [b"Acme,Mock,99,2\n"] * 2
        with pytest.raises(InstrumentError, match="now answers as 'Acme,Mock,99,2'"):
            link.reconnect()


def test_bad_addresses_and_commands_are_named():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InstrumentError, match=r"scope at TCPIP.*\*IDN\?: .*address"):
            Link(f"TCPIP::127.0.0.1::{unused.getsockname()[1]}::SOCKET", name="scope", timeout_s=0.2)
    with pytest.raises(InputError, match="not a VISA address"):
        Link("nonsense")
    with pytest.raises(InputError, match="cannot load the VISA library"):
        Link("TCPIP::127.0.0.1::1::SOCKET", visa_library="@absent")
    with scripted() as (link, _), pytest.raises(InputError, match="one line"):
        link.write("DISP:TEXT 'a'\n*RST")
    with pytest.raises(StateError, match="closed"):
        link.query("ECHO? 1")


def test_threads_get_their_own_replies():
    with scripted(timeout_s=5) as (link, _), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda n: link.query(f"ECHO? {n}", int), range(1000))) == list(range(1000))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_waits_for_the_exchange():
    def interrupt(connection):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        connection.sendall(b"1\n")

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with scripted({"SLOW?": [interrupt]}, timeout_s=5) as (link, _):
            with pytest.raises(KeyboardInterrupt):
                link.query("SLOW?")
            assert (link.query("ECHO? 7"), link.recoveries) == ("7", 0)
    finally:
        signal.signal(signal.SIGINT, before)


def test_traffic_is_logged(caplog):
    with scripted() as (link, _), caplog.at_level(logging.DEBUG, _link._traffic.name):
        link.query("ECHO? 7")
    assert caplog.messages == [f"{link.name} > ECHO? 7", f"{link.name} < 7"]


@given(st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([1e-7, 2400000001]))
def test_numbers_keep_every_digit(value):
    assume(not 9.8e37 < abs(value) < 1e38)  # SCPI's markers for no value
    assert number(format_number(value)) == value


class Pieces:
    stream, bytes_per_s = True, 1e9

    def __init__(self, data, size):
        self.pieces = [data[start : start + size] for start in range(0, len(data), size)]

    def receive(self, _count, _deadline):
        if not self.pieces:
            raise TimeoutError
        return self.pieces.pop(0)


@settings(max_examples=500)
@given(st.binary(max_size=30), st.sampled_from([b"", b"#", b"#1", b"#2", b"#12", b"#9"]), st.integers(1, 9))
def test_any_bytes_give_their_block_or_an_error(tail, head, size):
    assert Reader(Pieces(b"#3%03d%b\n" % (len(tail), tail), size)).block(0, 0) == tail
    data = (head + tail).lstrip(b"\r\n")
    with contextlib.suppress(ValueError, TimeoutError):
        found = Reader(Pieces(head + tail, size)).block(0, 0)
        digits = data[1] - ord("0")
        assert data.startswith(b"#%d%0*d%b" % (digits, digits, len(found), found))
