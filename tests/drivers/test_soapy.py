"""The driver soapy, through the real SoapySDR and a module of our own, on the virtual lab's radios."""

import contextlib
import ctypes
import ctypes.util
import math
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

from milac_hw import (
    BaseStation,
    CaptureError,
    InputError,
    InstrumentError,
    load_setup,
    make_design,
    open_bench,
    run_setup,
)
from milac_hw.conformance import conform
from milac_hw.drivers import open_driver
from milac_hw.drivers.radios import _soapy_library
from milac_hw.simulator import emulate

DESK = load_setup("desk", {"emulator.signals": "radio", "training.snr_db": 20, "twin.chain_phase_deg": 0})
LEVELS = {"transmit_full_scale_dbm": 0, "receive_full_scale_dbm": 0}
CALLBACK = ctypes.CFUNCTYPE(
    ctypes.c_double, ctypes.c_char_p, ctypes.c_int, ctypes.c_size_t, ctypes.c_double, ctypes.c_void_p
)


@pytest.fixture(scope="module")
def _module(tmp_path_factory):
    """Loading one by its path keeps SoapySDR from loading any maker's."""
    if not (shutil.which("g++") and Path("/usr/include/SoapySDR").exists()):
        pytest.skip("SoapySDR is not installed: apt install libsoapysdr-dev g++")
    path = tmp_path_factory.mktemp("soapy") / "milactest.so"
    subprocess.run(
        ["g++", "-shared", "-fPIC", Path(__file__).with_name("soapy_module.cpp"), "-lSoapySDR", "-o", path], check=True
    )
    _soapy_library.library().SoapySDR_loadModule(bytes(path))


class Module:
    """What the module's calls do to an emulated radio. It takes and gives only a part of each buffer."""

    def __init__(self, unit, lock):
        self.unit, self._lock, self.ignored, self.callback = unit, lock, (), CALLBACK(self._call)
        self._written, self._heard, self.has_ended = [], None, False
        unit.play(None)

    def _call(self, name, direction, number, value, buffers):
        name, unit, sending = name.decode(), self.unit, direction == 0
        way, lowest_db = (unit.sending, 70) if sending else (unit.receiving, 0)
        if name == "write":
            time.sleep(2e-4)
        with self._lock:
            match "nothing" if name in self.ignored else name:
                case "channels" | "rate" | "frequency":
                    return {"channels": unit.channels, "rate": unit.rate_hz, "frequency": way.oscillator_hz}[name]
                case "automatic":
                    return unit.is_automatic[number]
                case "gain":
                    return way.gains_db[number] + lowest_db
                case "set_rate":
                    unit.set_rate(value)
                case "set_frequency":
                    unit.tune(value, sending=sending)
                case "set_automatic":
                    unit.is_automatic[number] = value
                case "set_gain":
                    unit.set_gain(number, value - lowest_db, sending=sending)
                case "activate" | "deactivate" if sending:
                    unit.play(None)
                    self._written = []
                case "activate":
                    self._heard = None
                case "read" | "write":
                    rows = (ctypes.c_void_p * unit.channels).from_address(buffers)
                    rows = [
                        np.frombuffer((ctypes.c_float * (2 * number)).from_address(own), np.complex64) for own in rows
                    ]
                    return self._write(np.array(rows), value) if sending else self._read(rows)
        return 0

    def _write(self, rows, flags):
        """The first whole buffer goes on the air, since the driver repeats it."""
        self.has_ended = bool(flags) and not rows.any()
        if self.unit.playing is None:
            self._written.append(rows[:, :1000])
            if rows.shape[1] <= 1000:
                self.unit.play(np.hstack(self._written).astype(complex))
        return min(rows.shape[1], 1000)

    def _read(self, rows):
        if self._heard is None:
            self.unit.faults.saw(b"READ")
            if (heard := self.unit.capture(len(rows[0]))) is None:
                return math.nan
            self._heard = heard
            return -1
        if self.unit.has_overflowed:
            self.unit.has_overflowed = False
            return -4
        part, self._heard = np.split(self._heard, [min(len(rows[0]), 777)], axis=1)
        for row, own in zip(rows, part, strict=True):
            row[: len(own)] = own
        return part.shape[1]


@contextlib.contextmanager
def soapy_lab(**options):
    with emulate(DESK) as lab:
        modules, keys = {}, {}
        for role in ("downlink_source", "uplink_source"):
            modules[role] = module = Module(lab._servers[role][0].device, lab._lock)
            address = f"driver=milactest,serial={role},callback={ctypes.cast(module.callback, ctypes.c_void_p).value}"
            keys |= {
                f"instruments.{role}.{name}": own
                for name, own in {"driver": "soapy", "address": address, "start_s": 0, **options}.items()
            }
        with open_bench(setup := load_setup(lab.setup, keys)) as bench:
            yield lab, setup, bench, modules


@pytest.mark.usefixtures("_module")
def test_it_runs_through_faults_conforms_and_stops_sending():
    with soapy_lab() as (lab, setup, bench, modules):
        station = BaseStation(setup, bench)
        for fault in ("dropped", "stale", "clipped"):
            lab.inject("downlink_source", fault)
            lab.inject("uplink_source", fault)
            station.run_block()
        found = station.run(5)
        assert {own.outcome for own in conform(setup, bench, examples=2, only=["I1", "S3", "R1", "R2", "R3"])} == {
            "passed"
        }
        bench.downlink_source.load(np.ones((2, 3)))
        bench.downlink_source.fire()
        assert bench.downlink_source.live_outputs() == ["TX1", "TX2"]
    assert sum(lab.faults.values()) == 6
    assert [(own.unit.playing, own.has_ended, own.unit.sending.gains_db.max()) for own in modules.values()] == [
        (None, True, -70)
    ] * 2
    twin = run_setup(DESK, blocks=8)
    assert found.blocks[-1].sum_rate == pytest.approx(twin.blocks[-1].sum_rate, rel=0.08)


@pytest.mark.usefixtures("_module")
@pytest.mark.parametrize(
    ("ignored", "options", "message"),
    [
        ("set_rate", {}, "reads back .* and 30720000"),
        ("set_frequency", {}, "reads back 2400000000"),
        ("set_automatic", {}, "does not turn its automatic gain off"),
        ("", {"clock_source": "external"}, "set to the clock 'external', but reads back ''"),
    ],
)
def test_a_setting_that_the_module_ignores_is_found(ignored, options, message):
    with soapy_lab(**options) as (_, _, bench, modules), pytest.raises(InstrumentError, match=message):  # noqa: PT012
        modules["downlink_source"].ignored = [ignored]
        bench.downlink_source.retune()


@pytest.mark.usefixtures("_module")
def test_an_overflow_is_an_error():
    with soapy_lab() as (_, _, bench, modules), pytest.raises(CaptureError, match="lost samples"):  # noqa: PT012
        modules["uplink_source"].unit.has_overflowed = True
        bench.downlink_receiver.heard_w(1e-9)


@pytest.mark.parametrize(
    "address",
    [
        "",
        "driver=lime",
        "serial=1",
        "driver=uhd,serial=1",
        "driver=remote,addr=a",
        "driver=uhd,addr=",
        "driver=lime,serial=1,remote=a",
    ],
)
def test_an_address_that_would_search_is_refused_before_the_library_is_reached(address, monkeypatch):
    monkeypatch.setattr(_soapy_library, "library", None)
    with pytest.raises(InputError, match="must name a driver and one radio"):
        open_driver("soapy", address, make_design(DESK), role="uplink_source", **LEVELS)


def test_a_missing_library_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(_soapy_library, "library", _soapy_library.library.__wrapped__)
    monkeypatch.setattr(ctypes.util, "find_library", lambda _: None)
    with pytest.raises(InputError, match="apt install libsoapysdr"):
        open_driver("soapy", "driver=lime,serial=1", make_design(DESK), role="uplink_source", **LEVELS)
