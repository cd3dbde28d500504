"""A key that the user gave is kept. One that has no effect is named, and one that is named has none."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, reject, settings
from hypothesis import strategies as st

from milac_hw import Design, InputError, load_setup, make_design, run_setup, write_setup
from milac_hw.control import IdealClock, Receivers, Training
from milac_hw.radio import OneRing
from milac_hw.records import open_run, replay
from milac_hw.studies import compare, sweep
from support import milac

# These decide which other keys can act.
CHOICES = {
    "board.cell": ["varactor", "ideal", "lossless", "dtc", "phase-shifter", "butler"],
    "board.layout": ["crossbar"],
    "training.scheme": ["digital", "global"],
    "training.estimator": ["ls", "perfect"],
    "training.statistics": ["learned"],
    "channel.model": ["iid", "laplace"],
    "channel.path_gain_db": [-90.0],
    "channel.speed_m_per_s": [20.0],
    "system.subcarriers": [4],
    "system.uplink_noise": ["receivers", "lnas"],
    "system.noise_dbm": ["thermal"],
    "precoding.architecture": ["cascade"],
    "precoding.method": ["zf", "wmmse"],
    "precoding.power": ["drive"],
    "timing.clock": ["modelled"],
    "downlink.modulation": ["qpsk"],
    "power.amplifiers": ["behind"],
    "twin.adc_bits": [6],
    "system.array": [(2, 2)],
}
# Each of these values is far enough from its default to change a run in which it acts.
TRIED = {
    "system.chains": 3,
    "system.prefix_samples": 3,
    "system.noise_figure_db": 9.0,
    "system.lna_gain_db": 3.0,
    "system.lna_noise_figure_db": 9.0,
    "system.receiver_noise_dbm": -78.0,
    "channel.angles_deg": [-10, 50],
    "channel.spread_deg": 20.0,
    "channel.spacing": 0.3,
    "channel.elevations_deg": [20, 40],
    "channel.elevation_spread_deg": 30.0,
    "channel.delay_spread_s": 2e-7,
    "channel.variable": "H",
    "training.learning_blocks": 3,
    "training.repeats": 2,
    "training.snr_db": 10.0,
    "precoding.sign": 1,
    "precoding.stage_ports": 3,
    "precoding.tuner_draws": 3,
    "precoding.hold_blocks": 2,
    "precoding.renew_digital": True,
    "precoding.robust": True,
    "downlink.data_symbols": 10,
    "downlink.sounding_symbols": 64,
    "timing.extra_delay_s": 1e-4,
    "timing.operations_per_s": 1e9,
    "timing.link_bits_per_s": 1e7,
    "board.settling_s": 1e-4,
    "board.rs_ohm": 3.0,
    "board.cp_f": 1e-13,
    "board.capacitor_q": 10.0,
    "board.inductor_h": 1.1e-8,
    "board.inductor_q": 20.0,
    "board.bias_ohm": 1e3,
    "board.bias_v": [0, 5],
    "board.pitch_m": 3e-3,
    "board.loss_tangent": 0.05,
    "board.shifter_loss_db": 1.0,
    "board.splitter_loss_db": 2.0,
    "board.selector_loss_db": 3.0,
    "board.diodes": 2,
    "power.amplifier_gain_db": 0.0,
    "power.lna_w": 1.0,
    "power.cell_w": 1.0,
    "twin.cell_spread": 0.05,
    "twin.line_loss_db": 2.0,
    "twin.chain_gain_db": 2.0,
    "twin.adc_headroom_db": 0.0,
    "twin.dac_headroom_db": 0.0,
}
BLOCKS = 3
combinations = st.fixed_dictionaries({}, optional={key: st.sampled_from(own) for key, own in CHOICES.items()})


def numbers(value):
    if isinstance(value, dict | list):
        return [leaf for own in (value.values() if isinstance(value, dict) else value) for leaf in numbers(own)]
    return [value] if isinstance(value, float | int) else []


def named(result):
    return {own.text.split()[0] for own in result.remarks if own.code == "unused-key"}


def effects(result):
    """Its numbers, and the remarks that a key can change beside them."""
    echoed = {"clipped": None, "receiver_noise_dbm": None}
    return numbers(result.summary() | echoed), [own for own in result.remarks if own.code == "distortion"]


@settings(max_examples=25, suppress_health_check=list(HealthCheck))
@given(combinations, st.lists(st.sampled_from(list(TRIED)), min_size=3, max_size=3, unique=True))
def test_any_valid_keys_run_and_agree_and_each_either_acts_or_is_named(keys, tried):
    try:
        setup = load_setup("desk", keys)
        result = run_setup(setup, blocks=BLOCKS, out="r.milac", overwrite=True)
    except InputError:
        reject()
    assert all(map(math.isfinite, numbers(result.summary())))
    with open_run("r.milac") as run:
        assert run.summary() | {"out": "r.milac"} == result.summary()
        if setup.training.estimator != "perfect":
            assert replay(run, setup.training.estimator).change_db < -200
    swept = sweep(setup, {"system.transmit_dbm": [30]}, blocks=BLOCKS, workers=1)
    for name in ("sum_rate", "effective_sum_rate", "power_w"):
        assert swept.rows[0][name] == pytest.approx(result.summary()[name], rel=1e-6)
    assert {own.code for own in swept.remarks} == {own.code for own in result.remarks}
    for key in tried:
        try:
            changed = run_setup(load_setup(setup, {key: TRIED[key]}), blocks=BLOCKS)
        except InputError:
            continue
        assert (key in named(changed)) == (effects(changed) == effects(result)), key


def test_the_remark_says_what_would_give_the_key_an_effect():
    said = milac("run", "desk", "--blocks=1", "--set=timing.extra_delay_s=0.01").stdout
    assert 'timing.extra_delay_s has no effect in this setup; it needs timing.clock = "modelled"' in said


def test_the_keys_of_a_built_in_and_keys_that_are_switched_off_are_not_named():
    keys = {"training.scheme": "digital", "twin.cell_spread": 0, "board.layout": "crossbar"}
    assert named(run_setup(load_setup("desk-pcb", keys), blocks=1)) == {"board.layout"}


def test_a_new_file_has_its_defaults_as_comments_and_keeps_a_default_that_was_given():
    write_setup(load_setup("desk", {"timing.clock": "ideal"}), "s.toml")
    lines = Path("s.toml").read_text("utf-8").splitlines()
    assert {"version = 2", 'clock = "ideal"', "# repeats = 1", '# uplink_noise = "antennas"'} <= set(lines)
    assert "timing.clock" in load_setup("s.toml").given
    assert "timing.clock" not in load_setup("s.toml", {"timing.clock": None}).given
    assert not named(run_setup(load_setup("s.toml"), blocks=1))


def test_a_run_file_keeps_which_keys_were_given():
    run_setup(load_setup("desk", {"training.repeats": 1}), blocks=1, out="r.milac")
    with open_run("r.milac") as run:
        assert run.setup.given == {"training.repeats"}


CHANNEL = OneRing(antennas=4, users=2)
DIGITAL = Design(None, CHANNEL.statistics)
SETUP = load_setup("desk", {"training.scheme": "digital"})
CHOSEN = load_setup(SETUP, {"timing.clock": "ideal", "training.repeats": 1, "system.uplink_noise": "antennas"})


@pytest.mark.parametrize(
    ("usual", "chosen"),
    [
        (SETUP, CHOSEN),
        (make_design(SETUP), make_design(CHOSEN)),
        (
            DIGITAL.replace(training=Training(rank_floor=0.01), receivers=Receivers(noise_figure_db=4)),
            DIGITAL.replace(
                clock=IdealClock(), training=Training(repeats=1), receivers=Receivers(uplink_noise="antennas")
            ),
        ),
    ],
)
def test_a_comparison_fills_in_only_what_was_not_chosen(usual, chosen):
    for own, is_filled in ((usual, True), (chosen, False)):
        found = compare({"a": own}, channel=CHANNEL, blocks=2, drops=1, workers=1)
        assert (found.rows[0]["latency_s"] > 0) == (found.rows[0]["training_symbols"] > 2) == is_filled
        assert any("in the receivers" in line for line in found.conditions()) == is_filled


def test_thermal_noise_follows_the_bandwidth_and_the_noise_figure():
    keys = {"system.noise_dbm": "Thermal", "system.noise_figure_db": 7, "system.symbol_rate_hz": 2e7}
    fixed_dbm = -173.9752 + 10 * np.log10(2e7) + 7
    thermal, fixed = (
        run_setup(load_setup(SETUP, keys | own), blocks=2) for own in ({}, {"system.noise_dbm": fixed_dbm})
    )
    assert thermal.sum_rate == pytest.approx(fixed.sum_rate, rel=1e-5)
    with pytest.raises(InputError, match='a number or "thermal"'):
        DIGITAL.replace(noise_dbm="warm")


def test_learning_finds_the_path_gains_behind_very_noisy_receivers():
    keys = {"training.statistics": "learned", "channel.path_gain_db": -90, "system.receiver_noise_dbm": -40}
    found = run_setup(load_setup("desk", keys | {"training.learning_blocks": 32}), blocks=1)
    assert found.path_gain_db == pytest.approx([-90, -90], abs=3)
