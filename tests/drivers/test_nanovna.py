"""The habits of a NanoVNA V2's firmware, and its correction."""

import contextlib
from pathlib import Path

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, load_setup, open_bench
from milac_hw.devices._correction import STANDARDS, Correction
from milac_hw.drivers import diagnose
from milac_hw.maths import CellValues, y_from_s
from milac_hw.records import RunWriter, open_run
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from support import ROOT, milac, milac_json

KEYS = ("board.cell=ideal", "system.antennas=1", "system.users=1", "channel.groups=1", "emulator.analyzer=nanovna")
# Port 2 is matched, so that one path can measure them exactly.
LINE, WEAK_PATH = np.array([[0, 0], [0.5j, 0]]), np.array([[0.9j, 0], [1e-3, 0]])
SERIAL, HARDWARE, FIRMWARE_MINOR = slice(0xD0, 0xDC), 0xF2, 0xF4


@pytest.fixture
def lab(monkeypatch):
    monkeypatch.setattr("milac_hw.simulator._lab._nanovna._RECEIVER_NOISE", 0)
    with emulate(load_setup("desk", KEYS)) as lab:
        yield lab


@pytest.fixture
def unit(lab):
    return lab._servers["analyzer"][0].device


@contextlib.contextmanager
def analyzer_on(lab, s, **options):
    setup = load_setup(lab.setup, {f"instruments.analyzer.{name}": value for name, value in options.items()})
    with open_bench(setup) as bench:
        bench.boards["main"].store(0, CellValues.from_admittance(y_from_s(s), 1))
        bench.boards["main"].select(0)
        yield bench.analyzers["main"]


def measure(lab, s, **options):
    with analyzer_on(lab, s, **options) as analyzer:
        return analyzer.measure(1e9).s[0, :, 0]


def test_its_range_is_that_of_the_manual_less_its_attenuator():
    with emulate(load_setup("desk", KEYS)) as lab, analyzer_on(lab, 0 * LINE, averages=1) as analyzer:
        floor = [analyzer.measure(1e9).s[0, 1, 0] for _ in range(60)]
    assert 50 < -20 * np.log10(np.std(floor)) < 60


def test_a_weak_path_beside_a_strong_reflection_has_no_leakage_in_it(lab):
    assert measure(lab, WEAK_PATH) == pytest.approx(WEAK_PATH[:, 0], abs=1e-6)


def test_the_correction_itself_serves_and_a_run_file_keeps_it(lab):
    path = Path(lab.setup.instruments["analyzer"]["correction"])
    correction = Correction.load(path)
    path.unlink()
    assert measure(lab, LINE, correction=correction) == pytest.approx(LINE[:, 0], abs=1e-6)
    setup = load_setup(lab.setup, {"instruments.analyzer.correction": correction})
    with open_bench(setup) as bench:
        RunWriter("run.milac", BaseStation(setup, bench)).close()
    with open_run("run.milac") as run:
        assert np.array_equal(Correction.load(run.setup.instruments["analyzer"]["correction"]).terms, correction.terms)
    with pytest.raises(InputError, match=r"instruments\.analyzer\.correction must be .* Correction, not ndarray"):
        load_setup(setup, {"instruments.analyzer.correction": correction.terms})


def test_one_point_owes_nothing_to_the_wide_sweep_before_it(lab):
    with analyzer_on(lab, LINE) as analyzer:
        analyzer.raw(np.linspace(1e8, 3e9, 11))
        assert analyzer.measure(1e9).s[0, :, 0] == pytest.approx(LINE[:, 0], abs=1e-6)


@pytest.mark.parametrize(("flags", "taken_ps"), [((), 50), (("--thru-delay-ps=51",), 51), (("--thru-delay-ps=0",), 0)])
def test_the_thru_has_a_length(lab, flags, taken_ps, monkeypatch):
    standards = iter(STANDARDS)
    monkeypatch.setattr("milac_hw.cli._bench.ask_to_recable", lambda _: lab.attach(next(standards)))
    Path("lab.toml").write_text(to_toml(lab.setup))
    assert milac_json("calibrate-analyzer", "lab.toml", "--out=own.correction", *flags)["thru_delay_ps"] == taken_ps
    lab.attach(None)
    error = measure(lab, LINE, correction="own.correction")[1] / LINE[1, 0]
    assert error == pytest.approx(np.exp(2j * np.pi * 1e9 * (51 - taken_ps) * 1e-12), abs=1e-6)


@pytest.mark.parametrize("delay", ["-1", "nan", "1e6"])
def test_an_impossible_thru_is_refused_before_the_work(lab, delay):
    Path("lab.toml").write_text(to_toml(lab.setup))
    result = milac("calibrate-analyzer", "lab.toml", "--out=own.correction", f"--thru-delay-ps={delay}", status=2)
    assert "0 to 10000 ps" in result.stderr


def test_the_correction_of_another_unit_is_refused(lab, unit):
    unit._registers[SERIAL] = bytes(range(12))
    with pytest.raises(InputError, match=r"not '.*,000102030405060708090a0b'; run milac calibrate-analyzer"):
        measure(lab, LINE)


def test_a_correction_of_version_1_fits_any_unit_of_its_model(lab, unit):
    stored = str(ROOT / "tests/stored/2/analyzer.correction")
    assert measure(lab, LINE, correction=stored) == pytest.approx(LINE[:, 0], abs=1e-3)
    unit._registers[HARDWARE] = 4
    with pytest.raises(InputError, match="hardware 3', not"):
        measure(lab, LINE, correction=stored)


def test_a_stored_correction_of_version_2_removes_the_leakage():
    path = ROOT / "tests/stored/3/leakage.correction"
    assert milac_json("inspect", path)["analyzer"].startswith("NanoVNA,V2 protocol,hardware 3,")
    raw = np.zeros((1, 2, 2), complex)
    raw[0, 0, 0] = 0.7
    raw[0, 1, 0] = 1e-4 * np.exp(-0.8j * np.pi) + 0.7 * 4e-4 * np.exp(-2.6j * np.pi)
    assert Correction.load(path).apply(np.array([1e9]), raw)[0, 1, 0] == pytest.approx(0, abs=1e-9)


def test_the_power_is_set_for_a_sweep_and_not_by_doctor(lab, unit):
    assert all(item.ok for item in diagnose(load_setup(lab.setup, {"instruments.analyzer.attenuation_db": 9})))
    assert (unit.attenuation_db, unit.usb_mode) == (0, False)
    for attenuation_db in (9, 3):
        assert measure(lab, LINE, attenuation_db=attenuation_db) == pytest.approx(LINE[:, 0], abs=1e-6)
        assert unit.attenuation_db == attenuation_db


@pytest.mark.parametrize(("register", "value", "cause"), [(HARDWARE, 5, "on hardware 5"), (FIRMWARE_MINOR, 1, "older")])
def test_a_unit_that_cannot_set_its_power_says_so(lab, unit, register, value, cause):
    unit._registers[register] = value
    with pytest.raises(InputError, match=f"cannot set its power .*{cause}"):
        measure(lab, LINE, attenuation_db=6)


def test_the_power_cannot_be_set_at_low_frequencies(lab):
    with analyzer_on(lab, LINE, attenuation_db=6) as analyzer, pytest.raises(InputError, match="below 140 MHz"):
        analyzer.raw(np.array([1e8]))


def test_the_screen_is_given_back(lab, unit):
    with analyzer_on(lab, LINE) as analyzer:
        analyzer.measure(1e9)
        assert unit.usb_mode
    assert not unit.usb_mode


@pytest.mark.parametrize("wraps", [False, True])
def test_old_firmware_has_no_serial_number_and_is_not_told_to_leave_usb_mode(lab, unit, wraps):
    unit._registers[SERIAL] = unit._registers[0x10:0x1C] if wraps else bytes(12)
    with analyzer_on(lab, LINE, correction=None) as analyzer:
        assert analyzer.identity == "NanoVNA,V2 protocol,hardware 3"
        analyzer.raw(np.array([1e9]))
    assert unit.usb_mode
