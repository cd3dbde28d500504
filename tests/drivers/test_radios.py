"""The loop on two software radios, which the real libiio reaches on the virtual lab."""

import itertools
import socket
import sys

import numpy as np
import pytest

from milac_hw import BaseStation, InputError, InstrumentError, load_setup, make_design, open_bench, run_setup
from milac_hw.calibration import calibrate, check_drift
from milac_hw.conformance import conform
from milac_hw.devices import Bench
from milac_hw.drivers import diagnose, open_driver
from milac_hw.records import open_run, replay
from milac_hw.simulator import emulate
from milac_hw.simulator._lab._defects import CAUGHT_BY
from milac_hw.simulator._lab._radios import RADIO_FAULTS
from support import band, gaussian, milac, needs_libiio, relative, virtual_lab

DESK = load_setup("desk", {"emulator.signals": "radio", "training.snr_db": 20})
LEVELS = {"transmit_full_scale_dbm": 0, "receive_full_scale_dbm": 0}


def rates(blocks):
    return np.array([own.measured_sum_rate for own in blocks])


def on_the_twin(keys, blocks):
    return rates(run_setup(load_setup(DESK, keys), blocks=blocks).blocks)


@needs_libiio
@pytest.mark.parametrize(
    ("keys", "share"),
    [
        ({}, 0.97),
        ({"training.snr_db": 5, "training.repeats": 4, "precoding.renew_digital": True}, 0.95),
        ({"twin.user_clock_ppm": 2, "downlink.modulation": "qpsk", "uplink.share": 0.3}, 0.93),
        (band(16, 2e6), 0.95),
        (band(16, 2e6) | {"twin.user_clock_ppm": 2}, 0.9),
        ({"training.statistics": "learned", "training.learning_blocks": 8}, 0.9),
        ({"precoding.architecture": "cascade"}, 0.95),
    ],
)
def test_the_radios_reach_the_twins_rate(keys, share):
    with virtual_lab(load_setup(DESK, keys)) as (lab, bench):
        found = BaseStation(lab.setup, bench).run(8, out="r.milac")
    with open_run("r.milac") as run:
        assert share < rates(run).mean() / on_the_twin(keys | {"twin.user_clock_ppm": None}, 8).mean() < 2 - share
        assert replay(run, "mmse").change_db < -200
    assert max(found.summary().get(f"{way}bit_error_rate") or 0 for way in ("", "uplink_")) < 0.02


@needs_libiio
def test_levels_are_in_watts_at_any_gain():
    with virtual_lab(DESK) as (lab, bench):
        paths, unit, burst = lab._rig.twin.air, lab._servers["downlink_source"][0].device, gaussian(1, 2, 50)
        bench.boards["main"].store(0, np.full(21, 500))
        bench.boards["main"].select(0)
        for power_w in (1e-3, 1e-7):
            (radio := bench.downlink_source).load(power_w**0.5 * burst)
            radio.arm(50, power_w)
            radio.fire()
            found = radio.fetch().symbols @ np.linalg.pinv(burst) / power_w**0.5
            assert relative(np.abs(found), np.abs(paths.response("loopback") + np.diag(unit._leaks))) < 0.03


@needs_libiio
def test_no_fault_makes_a_wrong_block():
    blocks = []
    with virtual_lab(DESK) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        for role, fault in itertools.product(("downlink_source", "uplink_source"), RADIO_FAULTS * 2):
            lab.inject(role, fault)
            blocks.append(station.run_block())
    assert set(lab.faults) == set(RADIO_FAULTS)
    assert sum(own.retries for own in blocks) > len(blocks) / 4
    assert np.abs(rates(blocks) - on_the_twin({}, len(blocks))).max() < 1.5


@needs_libiio
def test_a_spike_does_not_lower_the_gain():
    with virtual_lab(DESK) as (lab, bench):
        station, users = BaseStation(lab.setup, bench), lab._servers["uplink_source"][0].device.receiving
        station.run_block()
        usual_db, retries = users.gains_db.copy(), 0
        for _ in range(3):
            lab.inject("uplink_source", "clipped")
            retries += station.run_block().retries
            assert np.abs(users.gains_db - usual_db).max() < 6
    assert retries > 1


@needs_libiio
def test_a_run_notices_a_retune_and_calibrates_the_chains_again():
    with virtual_lab(DESK) as (lab, bench):
        station = BaseStation(lab.setup, bench)
        blocks = [station.run_block() for _ in range(2)]
        lab.inject("downlink_source", "retuned")
        blocks += [station.run_block() for _ in range(2)]
        bench.downlink_source.retune()
        blocks += [station.run_block() for _ in range(2)]
    assert [own.index for own in blocks if any(remark.code == "chains-changed" for remark in own.remarks)] == [2, 4]
    assert np.abs(rates(blocks) - on_the_twin({}, 6)).max() < 1


@needs_libiio
def test_desk_radio_is_examined_calibrated_run_and_conforms():
    with emulate(load_setup("desk-radio")) as lab:
        findings = diagnose(lab.setup)
        assert all(own.ok for own in findings)
        assert "left on: TX1, TX2" in {own.unsafe for own in findings}
        with open_bench(lab.setup) as bench:
            calibration = calibrate(lab.setup, bench)
        assert not any(own.unsafe for own in diagnose(lab.setup))
        with open_bench(setup := load_setup(lab.setup, {"board.calibration": calibration})) as bench:
            check = check_drift(setup, bench, calibration)
            assert (check.drifted, check.chains_change_db > -20) == (False, True)
            assert BaseStation(setup, bench).run(6).sum_rate > 8.5
            results = conform(setup, bench, examples=2)
    assert [(own.requirement, own.message) for own in results if own.outcome != "passed"] == []
    assert {"R1", "R2", "R3"} < {own.requirement for own in results}


@needs_libiio
@pytest.mark.parametrize(("defect", "number"), [own for own in CAUGHT_BY.items() if own[0].startswith("radio")])
def test_each_defect_of_a_radio_is_caught(defect, number):
    with virtual_lab(DESK, defect=defect) as (lab, bench):
        assert "failed" in {own.outcome for own in conform(lab.setup, bench, examples=2, only=[number])}


@needs_libiio
def test_it_sends_no_more_than_it_may_and_stops_when_a_run_fails():
    with emulate(DESK) as lab:
        unit, options = lab._servers["downlink_source"][0].device, dict(lab.instruments["downlink_source"])
        radio = open_driver(
            options.pop("driver"),
            options.pop("address"),
            make_design(DESK),
            role="uplink_receiver",
            **options | {"most_dbm": 10},
        )
        with pytest.raises(InputError, match=r"would send 13\.0 dBm, and may send 10\.0 dBm"):
            radio.load(np.full((2, 4), 0.1))
        with pytest.raises(ZeroDivisionError), Bench.of(radio) as bench:  # noqa: PT012
            bench.downlink_source.load(np.full((2, 4), 0.05))
            bench.downlink_source.fire()
            assert unit.playing is not None
            _ = 1 / 0
        assert (unit.playing, unit.sending.gains_db.tolist()) == (None, [-89, -89])


@needs_libiio
def test_a_rate_that_the_radio_refuses_is_named():
    with (
        virtual_lab(load_setup(DESK, {"system.symbol_rate_hz": 1e5})) as (lab, bench),
        pytest.raises(InputError, match="2,083,334"),
    ):
        BaseStation(lab.setup, bench)


@pytest.mark.parametrize("address", ["", "ip:", "ip::30431", "usb:", "192.168.2.1", "ip:a b", "ip:nowhere.invalid"])
def test_an_address_that_would_search_never_reaches_libiio(address, monkeypatch):
    def unknown(_):
        raise socket.gaierror

    monkeypatch.setattr(socket, "gethostbyname", unknown)
    monkeypatch.setattr("milac_hw.drivers.radios._ad9361._library", None)
    with pytest.raises((InputError, InstrumentError), match=r"must name one radio|is not known"):
        open_driver("ad9361", address, make_design(DESK), role="uplink_source", **LEVELS)


def test_a_missing_library_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "iio", None)
    with pytest.raises(InputError, match="apt install libiio0"):
        open_driver("ad9361", "ip:127.0.0.1:1", make_design(DESK), role="uplink_source", **LEVELS)


def test_init_writes_the_radios_tables():
    milac("init", "mine", "--setup=desk-radio")
    assert load_setup("mine.toml").instruments["uplink_source"]["driver"] == "ad9361"


def test_a_check_finds_chains_that_have_changed():
    milac("calibrate", "desk", "--set=twin.chain_phase_deg=5", "--out=a.cal")
    assert "have kept their gains" in milac("calibrate", "desk", "--set=twin.chain_phase_deg=5", "--check=a.cal").stdout
    assert (
        "have changed" in milac("calibrate", "desk", "--set=twin.chain_phase_deg=120", "--check=a.cal", status=1).stdout
    )
    assert "were not checked" in milac("calibrate", "desk", "--no-chains", "--check=a.cal").stdout
