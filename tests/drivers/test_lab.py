import contextlib
import logging
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from milac_hw import BaseStation, CaptureError, InputError, InstrumentError, compile_matrix, load_setup, open_bench
from milac_hw.drivers import Link, diagnose
from milac_hw.drivers.waveforms._passband import demodulate, in_symbols
from milac_hw.maths import CellValues, y_from_p
from milac_hw.records import open_run
from milac_hw.simulator import emulate
from support import MILAC, gaussian, milac, milac_json, relative, run_blocks, seeds, served_lab, virtual_lab

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or a pseudo-terminal")
IDEAL = ("system.antennas=8", "system.users=2", "channel.rank_floor=0.05")


@contextlib.contextmanager
def sent_messages(caplog, role):
    messages = []
    with caplog.at_level(logging.DEBUG, "milac_hw.traffic"):
        caplog.clear()
        yield messages
    messages += [line.split(" > ")[1] for line in caplog.messages if line.startswith(f"{role} at") and " > " in line]


@pytest.mark.parametrize(
    "arguments",
    [
        ("paper",),
        ("bench",),
        ("desk",),
        ("desk", "precoding.architecture=cascade", "emulator.board=controller"),
        ("desk", "board.cell=lossless", "board.topology=stem"),
        ("desk", "training.scheme=digital"),
        ("desk", "system.antennas=6", "emulator.board=qdac2", "board.bias_v=[1,20]"),
        ("desk", "system.antennas=6", "emulator.board=scpi-dac", "emulator.signals=baseband"),
        pytest.param(("desk", "emulator.serial=true"), marks=posix),
        pytest.param(("desk", "emulator.serial=true", "emulator.board=controller"), marks=posix),
    ],
    ids=" ".join,
)
def test_a_run_over_visa_is_the_twins(arguments):
    _, expected = run_blocks(load_setup(arguments[0], arguments[1:]), 5, seed=3)
    with virtual_lab(*arguments, seed=3) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        blocks = [station.run_block() for _ in expected]
    assert relative([block.captures for block in blocks], np.array([block.captures for block in expected])) < 0.03
    summary = station.summary()
    assert summary["sum_rate"] == pytest.approx(np.mean([block.sum_rate for block in expected]), rel=0.03)
    assert (summary["nmse_db"], summary["retries"]) == (None, 0)


def test_frames_are_uploaded_once_and_only_changed_cells_travel(caplog):
    with virtual_lab("paper") as (lab, bench):
        station = BaseStation(lab.setup, bench)
        station.run_block()
        with sent_messages(caplog, "main") as main, sent_messages(caplog, "stage_a") as stage_a:
            block = station.run_block()
        assert np.array_equal(bench.boards["stage_a"].read_back().matrix(), block.configuration.matrix())
    assert {message.split()[0] for message in main} == {"SLOT:SEL", "SLOT:ACT?", "SYST:ERR?"}
    (upload,) = [message for message in stage_a if message.startswith(("SLOT:PATC", "SLOT:DATA"))]
    changed = 2 * 2 * 30 * 8 + 76
    assert f"#5{20 * changed}" in upload


@pytest.mark.parametrize(
    ("kind", "ports"), [("pna", 2), ("pna", 3), ("pna", 12), ("znb", 2), ("znb", 12), ("librevna", 2)]
)
def test_analyzers_give_a_non_reciprocal_network_from_any_starting_state(kind, ports):
    keys = [
        "system.users=1",
        f"system.antennas={ports - 1}",
        "precoding.architecture=single",
        f"emulator.analyzer={kind}",
    ]
    s = gaussian(1, ports, ports) / (3 * ports)
    with virtual_lab("paper", *keys) as (_, bench):
        bench.boards["main"].store(0, CellValues.from_admittance(y_from_p(2 * np.linalg.inv(s + np.eye(ports))), 1))
        bench.boards["main"].select(0)
        one, several = bench.analyzers["main"].measure(2400000001), bench.analyzers["main"].measure(1e9, 2e9, 3)
    assert (one.f.tolist(), several.f.tolist()) == ([2400000001], [1e9, 1.5e9, 2e9])
    np.testing.assert_allclose([*one.s, *several.s], [s] * 4, atol=1e-6 if kind == "librevna" else 1e-12)


def test_a_switch_routes_a_small_analyzer():
    with virtual_lab("desk", "emulator.analyzer_ports=2") as (lab, bench):
        compiled = compile_matrix(gaussian(1, 4, 2), lab.setup)
        bench.boards["main"].store(0, compiled.synthesis.configuration)
        bench.boards["main"].select(0)
        bench.switches["main"].connect([4, 1])
        assert relative(bench.analyzers["main"].measure(1e9).s[0], compiled.scattering[np.ix_([4, 1], [4, 1])]) < 1e-9


def test_a_tiny_voltage_is_sent_whole(caplog):
    with (
        virtual_lab("desk", "emulator.board=scpi-dac", "board.bias_v=[1e-7,10]") as (_, bench),
        sent_messages(caplog, "main") as sent,
    ):
        bench.safe()
    assert "SOUR:VOLT 1e-07,(@1)" in sent


@given(seeds, st.floats(1, 9), st.floats(2.5, 12), st.floats(0, 1))
def test_the_matched_filter_is_exact_at_any_rate_and_offset(seed, cycles, samples_per_cycle, offset):
    symbols = gaussian(seed, 7)
    times = (np.arange(-5, 8 * cycles * samples_per_cycle) + offset) / (cycles * samples_per_cycle)
    times = times[in_symbols(times, 7)]
    held = symbols[times.astype(int)]
    samples = np.abs(held) * np.cos(2 * np.pi * cycles * times + np.angle(held))
    assert relative(demodulate(samples, times, cycles, 7), symbols) < 1e-9


@pytest.mark.parametrize("name", ["desk", "bench"])
def test_clipping_is_reported_and_the_range_widened(name):
    with virtual_lab(name) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        station.combiner.levels_w = [level / 400 for level in station.combiner.levels_w]
        block = station.run_block()
    assert block.retries > 0
    assert block.sum_rate > 0.6 * run_blocks(name)[1][0].sum_rate


def test_missing_samples_are_reported():
    with virtual_lab("desk") as (lab, bench):
        scope = lab._servers["uplink_receiver"][0].device
        encode = scope._encode
        scope._encode = lambda codes, *rest: encode(np.where(np.arange(len(codes)) % 100, codes, 0), *rest)
        with pytest.raises(InstrumentError, match=r"uplink_receiver .* input 1, is missing \d+ samples"):
            BaseStation(lab.setup, bench).run_block()


@pytest.mark.parametrize("keys", [["emulator.signals=passband"], ["emulator.signals=baseband", "training.snr_db=30"]])
def test_lost_phase_is_detected(keys):
    with virtual_lab("bench", *keys, defect="unlocked-clock") as (lab, bench):
        with pytest.raises(InstrumentError, match=r"phase slipped .* reference clock"):
            [BaseStation(lab.setup, bench).run_block() for _ in range(5)]


def test_a_capture_without_a_trigger_is_never_an_old_one():
    with virtual_lab("desk", timeout_s=0.25) as (lab, bench):
        BaseStation(lab.setup, bench).run_block()
        bench.uplink_receiver.arm(2, 1e-11)
        with pytest.raises(CaptureError, match="not triggered"):
            bench.uplink_receiver.fetch()


def test_unsafe_settings_are_refused_before_a_byte_is_sent(caplog):
    with (
        virtual_lab("paper", *IDEAL, "precoding.architecture=single") as (_, bench),
        sent_messages(caplog, "main") as sent,
    ):
        with pytest.raises(InputError, match="unstable"):
            bench.boards["main"].store(0, CellValues.from_admittance(y_from_p(-np.eye(10)), 2))
    assert sent == []
    with emulate(load_setup("desk")) as lab, sent_messages(caplog, "main") as sent:
        for key, message in [
            ("board.bias_v=[-0.5,10]", "forward bias"),
            ("board.bias_v=[0,12]", "gives -10 to 10 V"),
            ("instruments.main.channels=[[1,1]]", "must list 21 different"),
        ]:
            with pytest.raises(InputError, match=message), open_bench(load_setup(lab.setup, [key])):
                pass
    assert sent == []
    with virtual_lab("desk") as (_, bench), sent_messages(caplog, "uplink_source") as sent:
        with pytest.raises(InputError, match="Vpp"):
            bench.uplink_source.load(np.full((2, 4), 100.0))
    assert sent == []


@pytest.mark.parametrize("template", ["VOLT {volts:.3f},{channel}", "VOLT {volts}", "VOLT {volts.real},{channel}", "{"])
def test_a_template_can_neither_round_nor_reach_into_python(template):
    with emulate(load_setup("desk", ["emulator.board=scpi-dac"])) as lab:
        findings = diagnose(load_setup(lab.setup, {"instruments.main.set_command": template}))
    assert ["set_command must hold" in finding.detail for finding in findings if not finding.ok] == [True]


def test_a_map_sends_each_cell_to_its_own_channel():
    with emulate(load_setup("desk")) as lab:
        setup = load_setup(lab.setup, {"instruments.main.channels": [[1, 24 - cell] for cell in range(21)]})
        with open_bench(setup) as bench, Link(setup.instruments["main"]["address"]) as dac:
            bench.boards["main"].store(0, np.arange(21) * 195)
            bench.boards["main"].select(0)
            assert dac.query("sour4:volt?", float) == pytest.approx(3900 / 409.5, abs=2e-5)


def test_doctor_lists_every_fault_at_once():
    with emulate(load_setup("bench")) as lab, socket.socket() as unused:
        assert all(finding.ok for finding in diagnose(lab.setup))
        unused.bind(("127.0.0.1", 0))
        instruments = lab.setup.instruments
        broken = {
            "system.antennas": 15,
            "instruments.uplink_source.address": f"TCPIP::127.0.0.1::{unused.getsockname()[1]}::SOCKET",
            "instruments.uplink_receiver.driver": "infiniivision",
            "instruments.downlink_source.gain": 3,
            "instruments.downlink_receiver.driver": "pna",
            "instruments.analyser": instruments["analyzer"],
            "instruments.channel_emulator.driver": "milac-chanel",
        }
        faults = {item.subject: item.detail for item in diagnose(load_setup(lab.setup, broken)) if not item.ok}
    expected = {
        "main": "has 4 inputs, 16 outputs",
        "uplink_source": "check its power",
        "uplink_receiver": "is 'TEKTRONIX",
        "downlink_source": "did you mean gain_db",
        "downlink_receiver": "needs a Receiver",
        "analyser": "did you mean analyzer",
        "channel_emulator": "did you mean milac-channel",
    }
    assert {role: expected[role] in detail for role, detail in faults.items()} == dict.fromkeys(expected, True)


def bias_v(setup):
    with Link(setup.instruments["main"]["address"]) as dac:
        return max(dac.query(f"sour{channel}:volt?", float) for channel in range(1, 22))


@posix
def test_the_command_line_drives_a_served_lab_and_always_leaves_it_safe():
    with served_lab("desk", "--seed=2") as server:
        setup = load_setup("lab.toml")
        assert all(finding["ok"] for finding in milac_json("doctor", "lab.toml", status=1)["findings"])
        assert bias_v(setup) == pytest.approx(1.5)
        result = milac_json("run", "lab.toml", "--blocks=2", "--traffic=traffic.log")
        assert bias_v(setup) == 0
        assert "> *TRG" in Path("traffic.log").read_text(encoding="utf-8")
        with open_run(result["out"]) as run:
            assert (len(run), run.bench["main"]["identity"]) == (2, "QDevil,QDAC-II,main-2-1")
            assert run.bench["uplink_receiver"]["if_hz"] == 4e6
        milac("report", result["out"])
        with subprocess.Popen([*MILAC, "run", "lab.toml", "--blocks=100000", "--out=r.milac"]) as running:
            while running.poll() is None and not bias_v(setup):
                time.sleep(0.05)
            running.send_signal(signal.SIGTERM)
        # A shell shows both as 130. Python ends by the signal if it came while a module was loading.
        assert running.returncode in (130, -signal.SIGINT)
        assert bias_v(setup) == 0
    assert server.returncode == 0


@pytest.mark.parametrize(("if_hz", "warned"), [(4e6, False), (7e6, True)])
def test_pilots_far_from_their_level_draw_a_warning(if_hz, warned, caplog):
    with emulate(load_setup("desk", ["training.snr_db=10"])) as lab:
        run_blocks(lab.setup, 5, instruments__uplink_receiver__if_hz=if_hz)
    assert ("from what the setup predicts" in caplog.text) == warned


def test_an_edited_lab_file_is_kept():
    with served_lab("desk"):
        pass
    Path("lab.toml").write_text(Path("lab.toml").read_text().replace("users = 2", "users = 1"))
    assert "exists already" in milac("emulate", "desk", "--write-setup=lab.toml", status=2).stderr
