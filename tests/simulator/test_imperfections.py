import numpy as np
import pytest

from milac_hw import load_setup, make_plan, open_bench
from milac_hw.maths import cells_from_y, y_from_s
from support import relative, run_blocks, smv1405_ohm

CODES = np.random.default_rng(1).integers(200, 3900, (2, 210))
MODEL = make_plan(load_setup("bench")).models["main"]
DRAWN = MODEL.scattering(CODES[1])


def measure(*keys, seed=1, block=0, frequency_hz=1e9):
    with open_bench(load_setup("bench", [f"twin.{key}" for key in keys]), seed) as bench:
        bench.channel_emulator.set_block(block)
        for codes in CODES:
            bench.boards["main"].store(0, codes)
            bench.boards["main"].select(0)
        return bench.analyzers["main"].measure(frequency_hz).s[0]


def wrong_cells(s):
    return (np.argwhere(np.triu(np.abs(cells_from_y(y_from_s(s) - y_from_s(DRAWN)))) > 1e-9) + 1).tolist()


def test_errors_are_off_unless_asked_for():
    assert relative(measure(), DRAWN) < 1e-12


@pytest.mark.parametrize(
    "key",
    [
        "cell_spread=0.05",
        "stray_coupling_db=-40",
        "line_loss_db=1",
        "line_phase_deg=360",
        "dac_gain_error=0.01",
        "dac_offset_error=0.01",
        "drift_per_block=0.001",
        "stuck_cells=2",
        "dead_cells=2",
        "swapped_cells=1",
    ],
)
def test_each_error_is_seeded_passive_and_reciprocal(key):
    s = measure(key, block=10)
    assert relative(s, DRAWN) > 1e-4
    assert np.array_equal(s, measure(key, block=10))
    assert relative(s, measure(key, block=10, seed=2)) > 1e-4
    assert np.array_equal(s, measure(key, "seed=1", block=10, seed=2))
    assert np.linalg.norm(s, 2) < 1
    assert relative(s, s.T) < 1e-12


def test_faults_hit_the_named_cells_alone():
    assert wrong_cells(measure("stuck_cells=[[1,5]]", "dead_cells=[[7,7]]")) == [[1, 5], [7, 7]]
    assert wrong_cells(measure("swapped_cells=[[2,9],[3,4]]")) == [[2, 9], [3, 4]]


def test_errors_have_their_stated_size():
    stray = cells_from_y(y_from_s(measure("stray_coupling_db=-40")) - y_from_s(DRAWN))
    assert np.sqrt(np.mean(np.abs(100 * stray) ** 2)) == pytest.approx(0.01, rel=0.15)
    assert np.std(measure("analyzer_noise_db=-80") - DRAWN) == pytest.approx(1e-4, rel=0.1)
    loss_db = -20 * np.log10(np.abs((measure("line_loss_db=1") / DRAWN).diagonal())) / 2
    assert 0 < loss_db.min() < 0.2 < 0.8 < loss_db.max() < 1


def test_an_unsettled_board_is_on_its_way_from_the_last_state():
    half_way = measure(f"settling_constant_s={1e-5 / np.log(2)}")
    assert relative(half_way, MODEL.scattering(CODES.sum(axis=0) // 2)) < 1e-3


def test_real_cells_answer_at_any_frequency():
    omega, volts = 2 * np.pi * 2.4e9, 10 * CODES[1, 1] / 4095
    inductor = 2 * np.pi * 1e9 * 13.3e-9 / 60 + 1j * omega * 13.3e-9
    expected = 1 / smv1405_ohm(volts, 2.4e9) + 1 / inductor
    assert -y_from_s(measure(frequency_hz=2.4e9))[0, 1] == pytest.approx(expected)


@pytest.mark.parametrize(
    "keys",
    [
        {"twin__receiver_noise_dbm": -70},
        {"twin__adc_bits": 1},
        {"twin__chain_phase_deg": 90},
        {"twin__chain_gain_db": 10},
    ],
)
def test_receiver_errors_spoil_the_estimate_but_not_the_plan(keys):
    clean, _ = run_blocks("desk", 40, training__snr_db=15)
    spoilt, _ = run_blocks("desk", 40, training__snr_db=15, **keys)
    assert spoilt.summary()["nmse_db"] > clean.summary()["nmse_db"] + 2
    assert spoilt.nmse_theory == clean.nmse_theory


def test_known_receiver_noise_enters_the_closed_form():
    summary = run_blocks("desk", 400, system__receiver_noise_dbm=-78)[0].summary()
    assert summary["nmse_db"] == pytest.approx(summary["nmse_theory_db"], abs=0.4)
    assert summary["nmse_theory_db"] > run_blocks("desk", 0)[0].summary()["nmse_theory_db"] + 1


def test_clipping_is_counted():
    assert run_blocks("desk", 10, twin__adc_bits=12, twin__adc_headroom_db=-3)[0].summary()["clipped"] > 10
    assert run_blocks("desk", 10, twin__adc_bits=12, twin__adc_headroom_db=20)[0].summary()["clipped"] == 0
