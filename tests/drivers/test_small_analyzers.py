"""The ENA, the Copper Mountain and the NanoVNA: their drivers, and other people's clients on their emulators."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pytest
import skrf

from milac_hw import CheckError, InputError, InstrumentError, load_setup, open_bench
from milac_hw.devices._correction import Correction
from milac_hw.drivers import calibrate_analyzer, diagnose
from milac_hw.maths import CellValues, y_from_s
from milac_hw.setup._loading import to_toml
from milac_hw.simulator import emulate
from milac_hw.simulator._lab._enas import Ena
from support import ROOT, milac, milac_json, orthonormal, relative, virtual_lab

TWO_PORT = ("board.cell=ideal", "system.antennas=1", "system.users=1", "channel.groups=1")
S = 0.7 * orthonormal(5, 2, 2) * [1, 0.5j]


def load(bench, s=S):
    bench.boards["main"].store(0, CellValues.from_admittance(y_from_s(s), 1))
    bench.boards["main"].select(0)


@pytest.mark.parametrize("kind", ["ena", "copper-mountain"])
def test_an_ena_gives_a_non_reciprocal_matrix_whatever_it_was_left_in(kind):
    s = 0.9 * orthonormal(2, 4, 4)
    keys = (*TWO_PORT, "system.antennas=3", f"emulator.analyzer={kind}", "emulator.hostile=true")
    with virtual_lab("desk", *keys) as (lab, bench):
        load(bench, s)
        assert relative(bench.analyzers["main"].measure(1e9).s[0], s) < 1e-9
        with open_bench(load_setup(lab.setup, {"instruments.analyzer.power_dbm": -80})) as quiet:
            with pytest.raises(InstrumentError, match="took power_dbm = -80 as -55"):
                quiet.analyzers["main"].measure(1e9)


@pytest.mark.parametrize(("traces", "ports", "sweeps"), [(16, 4, 1), (9, 4, 2), (9, 3, 1), (6, 3, 2), (4, 4, 4)])
def test_an_ena_with_few_traces_takes_a_sweep_for_each_group(traces, ports, sweeps, monkeypatch, caplog):
    monkeypatch.setattr(Ena, "_most_traces", traces)
    with virtual_lab("desk", *TWO_PORT, f"system.antennas={ports - 1}", "emulator.analyzer=ena") as (_, bench):
        caplog.set_level(logging.DEBUG, "milac_hw.traffic")
        for seed in (1, 2):
            load(bench, s := 0.9 * orthonormal(seed, ports, ports))
            assert relative(bench.analyzers["main"].measure(1e9, 2e9, 3).s, np.array([s] * 3)) < 1e-9
        assert caplog.text.count("TRIG:SING") == 2 * sweeps


def test_scikit_rfs_copper_mountain_driver_reads_the_emulator():
    cobalt = pytest.importorskip("skrf.vi.vna.cmt.cobalt")
    with virtual_lab("desk", *TWO_PORT, "emulator.analyzer=copper-mountain") as (lab, bench):
        load(bench)
        theirs = cobalt.Cobalt(lab.setup.instruments["analyzer"]["address"])
        theirs.clear()
        theirs.ch1.sweep_type, theirs.ch1.frequency = cobalt.SweepType.LINEAR, skrf.Frequency(1, 1.001, 3, "GHz")
        found = [[theirs.ch1.get_sdata(row, column).s[0, 0, 0] for column in (1, 2)] for row in (1, 2)]
        assert theirs.read_next_error()[0] == 0
        theirs._resource.close()
    assert relative(found, S) < 1e-9


def test_scikit_rf_reads_and_corrects_a_nanovna_as_we_do():
    from skrf.vi.vna.nanovna import NanoVNAv2

    band = skrf.Frequency(998, 1002, 5, "MHz")
    with virtual_lab("desk", *TWO_PORT, "emulator.analyzer=nanovna", "emulator.serial=true") as (lab, bench):
        load(bench)
        ours, raw = bench.analyzers["main"].measure(998e6, 1002e6, 5), []
        bench.analyzers["main"].reconnect()
        theirs = NanoVNAv2(lab.setup.instruments["analyzer"]["address"])
        theirs.frequency = band
        for standard in ("short", "open", "load", "thru", None):
            lab.attach(standard)
            raw.append(theirs.get_snp_network((1, 2)))
        theirs._resource.close()
    line = skrf.media.DefinedGammaZ0(band, z0=50, gamma=2j * np.pi * band.f)  # a metre takes a second
    ideals = [line.short(nports=2), line.open(nports=2), line.match(nports=2), line.line(51e-12, "m")]
    solved = skrf.calibration.TwoPortOnePath(raw[:4], ideals, n_thrus=1, isolation=raw[2])
    with pytest.warns(UserWarning, match="only gave a single"):
        corrected = solved.apply_cal(raw[4])
    assert relative(raw[4].s[2, :, 0], S[:, 0]) > 0.5
    assert relative(ours.s[:, 0, 0], corrected.s[:, 0, 0]) < 1e-4
    assert relative(ours.s[:, 1, 0], corrected.s[:, 1, 0]) < 0.01
    assert relative(ours.s[2, :, 0], S[:, 0]) < 0.01


def guide(lab, **instead):
    def prompt(instruction):
        asked = next(name for name in ("short", "open", "load", "thru") if name in instruction)
        lab.attach(instead.get(asked, asked))

    return prompt


def test_the_guided_calibration_of_a_litevna(monkeypatch):
    with emulate(load_setup("desk", [*TWO_PORT, "emulator.analyzer=litevna"])) as lab:
        Path("bench").mkdir()
        Path("bench/lab.toml").write_text(
            to_toml(bare := load_setup(lab.setup, {"instruments.analyzer.correction": None}))
        )
        assert "milac calibrate-analyzer" in "".join(item.detail for item in diagnose(bare) if not item.ok)
        for mistake in ({"thru": "open"}, {"open": "short"}, {"load": "open", "open": "load"}):
            with pytest.raises(CheckError):
                calibrate_analyzer(bare, guide(lab, **mistake))
        text = to_toml(bare).replace('driver = "nanovna"', 'driver = "nanovna"\ncorrection = "lite.correction"')
        Path("bench/lab.toml").write_text(text)
        monkeypatch.setattr("milac_hw.cli._bench.ask_to_recable", guide(lab))
        report = milac_json("calibrate-analyzer", "bench/lab.toml", "--out", "bench/lite.correction")
        assert report["load_match_db"] == pytest.approx(41.9, abs=0.1)
        assert (
            "--force" in milac("calibrate-analyzer", "bench/lab.toml", "--out=bench/lite.correction", status=2).stderr
        )
        lab.attach(None)
        with open_bench(load_setup("bench/lab.toml", {"instruments.analyzer.timeout_s": 0.2})) as bench:
            for s in (S, -S):
                load(bench, s)
                lab.inject("analyzer", "corrupted")
                assert relative(bench.analyzers["main"].measure(1.0005e9).s[0, :, 0], s[:, 0]) < 0.01
            with pytest.raises(InputError, match="correction covers"):
                bench.analyzers["main"].measure(2e9)
        assert lab.faults["corrupted"] == 2


def test_a_stored_correction_still_corrects():
    shutil.copy(ROOT / "tests/stored/2/analyzer.correction", ".")
    correction, frequency = Correction.load(Path("analyzer.correction")), np.array([1e9])
    assert milac_json("inspect", "analyzer.correction")["band_hz"] == pytest.approx([995e6, 1005e6])
    raw = np.zeros((1, 2, 2), complex)
    raw[0, :, 0] = 0.06 * np.exp(-1.4j * np.pi), 1e-4 * np.exp(-0.8j * np.pi) + 0.125 * np.exp(-10.6j * np.pi)
    assert correction.apply(frequency, raw)[0, :, 0] == pytest.approx([0, 0.5], abs=1e-9)
