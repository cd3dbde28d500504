import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from milac_hw import load_setup
from milac_hw.simulator import emulate
from milac_hw.simulator._lab._scpi import Framer, ScpiError, parse


@pytest.fixture(scope="module")
def devices():
    found = []
    for keys in (
        ["emulator.analyzer=znb", "emulator.analyzer_ports=2"],
        ["system.users=4", "emulator.board=scpi-dac"],
        ["emulator.analyzer=librevna", "emulator.signals=baseband", "emulator.board=controller"],
    ):
        with emulate(load_setup("desk", keys)) as lab:
            found.append({role: servers[0].device for role, servers in lab._servers.items()})
    return found


@pytest.mark.parametrize(
    ("message", "reply"),
    [
        (b"SOUR2:FUNC:ARB:SRAT 2400001;SRAT?", b"+2.4000010000000000E+06"),
        (b"source2:function:arbitrary:srate 2.5 MHz;:SOUR2:FUNC:ARB:SRAT?", b"+2.5000000000000000E+06"),
        (b"  :Volt:Offs 1e-7 ;*WAI; OFFS?\r", b"+9.9999999999999995E-08"),
        (b"OUTP ON;OUTP1:STAT?;:OUTP2?", b"1;0"),
        (b"BURS:MODE gated;MODE?;:SYST:ERR?", b'GAT;+0,"No error"'),
    ],
)
def test_forms_of_a_command(devices, message, reply):
    generator = devices[0]["uplink_source"]
    generator.execute(b"*RST;*CLS")
    assert generator.execute(message) == reply


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (b"VOLTA?", -113),
        (b"SOUR3:VOLT?", -114),
        (b"VOLT", -109),
        (b"VOLT 1,2", -108),
        (b"VOLT abc", -104),
        (b"VOLT 99", -222),
        (b"VOLTA 1;VOLT?", -113),
        (b"FUNC WIGGLE", -224),
        (b"VOLT 'open", -102),
        (b"DATA:ARB a,#15abc", -161),
    ],
)
def test_a_bad_command_is_silent_and_queues_its_error(devices, message, code):
    generator = devices[0]["uplink_source"]
    generator.execute(b"*CLS")
    assert generator.execute(message) is None
    assert generator.execute(b"SYST:ERR?").startswith(b"%d," % code)
    assert generator.execute(b"SYST:ERR?").startswith(b"+0,")


def test_the_rest_of_a_line_is_carried_out_after_an_execution_error(devices):
    generator = devices[0]["uplink_source"]
    assert generator.execute(b"*CLS;:VOLT 99;*OPC?;:SYST:ERR?") == b'1;-222,"Data out of range"'


@settings(max_examples=300)
@given(st.lists(st.tuples(st.binary(max_size=20), st.text("a#1;,'\" ", max_size=6)), max_size=4), st.integers(1, 9))
def test_blocks_and_strings_survive_any_cut_of_the_stream(commands, size):
    quoted = [(data, text.replace('"', '""').encode()) for data, text in commands]
    stream = b"".join(b'A:B "%b",#2%02d%b;C 1\n' % (text, len(data), data) for data, text in quoted)
    framer = Framer()
    messages = [m for start in range(0, len(stream), size) for m in framer.feed(stream[start : start + size])]
    assert [list(parse(m)) for m in messages] == [[(":A:B", [text, data]), (":A:C", ["1"])] for data, text in commands]


ARGUMENTS = st.sampled_from(
    [
        b"0",
        b"1",
        b"2",
        b"-1",
        b"1e400",
        b"1e30",
        b"MAX",
        b"ON",
        b"'a'",
        b"#10",
        b"#18\xff\xff\xff\xff\xff\xff\xff\xff",
        b"(@1)",
        b"S21",
        b"SDATA",
        b"REAL",
        b"\xff",
    ]
)


@settings(max_examples=600)
@given(st.data())
def test_no_message_crashes_an_instrument(devices, data):
    device = data.draw(st.sampled_from([device for lab in devices for device in lab.values()]))
    header = data.draw(
        st.from_regex(
            data.draw(st.sampled_from(device._commands))[0], fullmatch=True, alphabet=st.characters(codec="ascii")
        )
    )
    message = header.encode() + b" " + b",".join(data.draw(st.lists(ARGUMENTS, max_size=3)))
    with contextlib.suppress(ScpiError):
        for framed in Framer().feed(message + data.draw(st.just(b"") | st.binary(max_size=12)) + b"\n"):
            device.execute(framed)
    assert device.execute(b"*OPC?") == b"1"


def test_an_endless_message_is_refused_before_it_is_held():
    with pytest.raises(ScpiError, match="Too much data"):
        list(Framer().feed(b"SLOT:DATA 0,0,#9999999999ab"))
    with pytest.raises(ScpiError, match="Too much data"):
        list(Framer().feed(b"A" * (17 << 20)))
