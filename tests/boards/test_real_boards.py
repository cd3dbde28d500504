import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st

from milac_hw import InputError, compile_matrix, load_setup, make_plan, open_bench
from milac_hw.maths import Y0, Load, synthesise
from milac_hw.tuning._aims import Match
from milac_hw.tuning._bias_lines import BiasLines
from support import dense_s, gaussian, orthonormal, relative, run_blocks, seeds, write_network

CELLS = [
    ["board.cell=varactor"],
    ["board.cell=varactor", "board.bits=4", "board.topology=stem"],
    ["board.cell=dtc"],
    ["board.cell=lossless", "board.bits=8", "board.range_s=0.02"],
    ["board.topology=custom", "board.cells=[[1,3],[1,4],[2,5],[2,6],[3,4],[4,5],[5,6],[3,3],[6,6]]"],
]


def coupled_array(antennas):
    s = gaussian(5, antennas, antennas)
    return 0.5 * (s + s.T) / np.linalg.norm(s + s.T, 2)


def test_the_bench_cell_spans_what_its_parts_give():
    cell = make_plan(load_setup("bench")).models["main"].curves.shared / Y0
    assert len(cell) == 4096
    assert (cell.imag.min(), cell.imag.max()) == pytest.approx((-0.30, 0.30), abs=0.006)
    assert (cell.real.min(), cell.real.max()) == pytest.approx((0.0105, 0.0203), abs=2e-4)
    assert len(make_plan(load_setup("desk")).models["main"].topology.pairs) == 21


@pytest.mark.parametrize("topology", ["full", "stem"])
@pytest.mark.parametrize("kind", ["complex", "real", "imaginary", "rank one", "identity", "dft"])
def test_lossless_closed_forms(topology, kind):
    drawn = gaussian(2, 12, 3)
    target = {
        "complex": drawn,
        "real": drawn.real,
        "imaginary": 1j * drawn.real,
        "rank one": drawn[:, :1] @ drawn[:1],
        "identity": np.eye(12, 3),
        "dft": np.fft.fft(np.eye(12))[:, :3],
    }[kind]
    compiled = compile_matrix(target, load_setup("paper", {"board.cell": "lossless", "board.topology": topology}))
    cells = compiled.synthesis.configuration.matrix()
    assert relative(dense_s(cells)[3:, :3] @ compiled.digital / 2, compiled.gain * target) < 1e-6
    assert not cells.real.any()
    assert np.array_equal(cells, cells.T)
    assert np.count_nonzero(np.triu(cells)) <= (3 * (2 * 12 + 1) if topology == "stem" else 15 * 16 // 2)


@pytest.mark.parametrize("topology", ["full", "stem"])
@pytest.mark.parametrize("architecture", ["single", "cascade"])
def test_lossless_boards_equal_the_digital_baseline_at_full_size(topology, architecture):
    keys = {"board__cell": "lossless", "board__topology": topology, "precoding__architecture": architecture}
    station, (block,) = run_blocks("paper", training__estimator="perfect", **keys)
    _, (digital,) = run_blocks("paper", training__estimator="perfect", training__scheme="digital")
    assert block.sum_rate == pytest.approx(digital.sum_rate, rel=1e-9)
    station, (block,) = run_blocks("paper", **keys)
    assert station.nmse_theory == pytest.approx(run_blocks("paper", 0, training__scheme="digital")[0].nmse_theory, 1e-9)
    assert block.nmse_db == pytest.approx(10 * np.log10(station.nmse_theory), abs=0.8)


@settings(max_examples=25)
@given(seeds, st.sampled_from(CELLS), st.sampled_from(["full", "phase"]))
def test_codes_are_in_range_and_the_reported_error_is_the_twins(seed, keys, mixing):
    setup, target = load_setup("desk", keys), gaussian(seed, 4, 2)
    model = make_plan(setup).models["main"]
    result = synthesise(target, model, mixing=mixing)
    assert 0 <= result.configuration.min() <= result.configuration.max() <= model.curves.max_code
    assert np.array_equal(result.configuration, synthesise(target, model, mixing=mixing).configuration)
    with open_bench(setup) as bench:
        bench.boards["main"].store(0, result.configuration)
        bench.boards["main"].select(0)
        network = bench.analyzers["main"].measure(0.5e9, 1.5e9, 3)
    assert network.is_reciprocal(1e-12)
    assert np.linalg.norm(network.s, 2, axis=(1, 2)).max() <= 1 + 1e-12
    achieved = network.s[1, 2:, :2] @ result.digital
    assert 20 * np.log10(relative(achieved, target)) == pytest.approx(result.error_db, abs=1e-4)
    loss = np.linalg.norm(result.digital) / np.linalg.norm(achieved)
    assert 20 * np.log10(loss) == pytest.approx(result.insertion_loss_db, abs=1e-4)
    assert mixing == "full" or result.digital[0, 1] == result.digital[1, 0] == 0


@pytest.mark.parametrize("mixing", ["full", "phase"])
@pytest.mark.parametrize("layout", ["point", "mesh"])
def test_the_jacobian_gives_the_costs_gradient(mixing, layout):
    model = make_plan(load_setup("desk", {"board.layout": layout})).models["main"]
    lines, aim = BiasLines(model, Load(coupled_array(4)), rough=False), Match(orthonormal(1, 4, 2), 0.01, mixing)
    positions = np.random.default_rng(1).uniform(-0.9, 0.9, len(model.topology.pairs))
    residual, jacobian = lines.linearised(aim, positions)

    def cost(at):
        return np.exp(aim(lines.respond(at)[0])[0])

    slopes = [(cost(positions + step) - cost(positions - step)) / 2e-7 for step in 1e-7 * np.eye(len(positions))]
    assert residual @ residual == pytest.approx(cost(positions))
    assert relative(2 * residual @ jacobian, np.array(slopes)) < 1e-5


def test_bench_reaches_random_spans():
    model = make_plan(load_setup("bench")).models["main"]
    results = [synthesise(orthonormal(seed, 16, 4), model) for seed in range(15)]
    assert np.median([result.error_db for result in results]) <= -50
    assert np.median([result.insertion_loss_db for result in results]) <= 8


def test_the_loss_weight_trades_error_for_loss():
    model, target = make_plan(load_setup("bench")).models["main"], orthonormal(1, 16, 4)
    light, heavy = (synthesise(target, model, loss_weight=weight) for weight in (1e-5, 0.1))
    assert light.error_db < heavy.error_db - 10
    assert light.insertion_loss_db > heavy.insertion_loss_db + 0.5


def test_a_target_out_of_reach_says_what_would_help():
    setup = load_setup("bench", ["board.bias_v=[4,5]", "board.bits=3", "board.mixing=phase"])
    advice = compile_matrix(gaussian(1, 16, 4), setup).synthesis.advice
    assert all(part in advice for part in ("out of reach", "tuning range", "more bits", 'mixing = "full"'))


@pytest.mark.parametrize(
    ("name", "architecture", "share"), [("bench", "single", 0.97), ("bench", "cascade", 0.9), ("desk", "single", 0.97)]
)
def test_the_loop_on_varactors_nears_the_digital_one(name, architecture, share):
    """With the channel known, the two see the same blocks, so few are needed."""
    real, _ = run_blocks(name, 15, precoding__architecture=architecture, training__estimator="perfect")
    digital, _ = run_blocks(name, 15, training__scheme="digital", training__estimator="perfect")
    assert real.summary()["sum_rate"] >= share * digital.summary()["sum_rate"]
    assert 0 < real.summary()["insertion_loss_db"] < 25
    estimated = run_blocks(name, 60, precoding__architecture=architecture)[0].summary()
    theory_db = run_blocks(name, 0, training__scheme="digital")[0].summary()["nmse_theory_db"]
    assert estimated["nmse_theory_db"] == pytest.approx(theory_db, abs=0.5)
    assert estimated["nmse_db"] == pytest.approx(theory_db, abs=1)


@pytest.mark.parametrize("cell", ["varactor", "lossless"])
def test_synthesis_allows_for_coupled_antennas(cell):
    path, target = write_network("array.s4p", array := coupled_array(4)), gaussian(1, 4, 2)
    compiled = compile_matrix(target, load_setup("desk", {"system.antennas_file": path, "board.cell": cell}))
    # Each antenna port passes its incident wave on to a probe, and reflects as the array does.
    probed = np.block([[array, np.zeros((4, 4))], [np.eye(4), np.zeros((4, 4))]])
    loaded = skrf.network.connect(
        *(skrf.Network(f=[1e9], s=s[None], z0=50) for s in [compiled.scattering]),
        2,
        skrf.Network(f=[1e9], s=probed[None], z0=50),
        0,
        4,
    )
    assert relative(loaded.s[0, 2:, :2] @ compiled.digital / 2, compiled.gain * target) < 2e-3
    assert relative(compiled.scattering[2:, :2] @ compiled.digital / 2, compiled.gain * target) > 0.05


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"board__cell": "ideal"},
        {"board__cell": "ideal", "precoding__architecture": "cascade"},
        {"training__scheme": "digital"},
    ],
)
def test_the_loop_radiates_its_power_through_coupled_antennas(keys):
    setup = load_setup("desk", {"system.antennas_file": write_network("array.s4p", coupled_array(4))})
    keys = keys | {"channel__rank_floor": 1e-4}
    _, (block,) = run_blocks(setup, training__snr_db=60, downlink__sounding_symbols=50_000, **keys)
    assert block.nmse_db < -35
    assert block.measured_sum_rate == pytest.approx(block.sum_rate, rel=0.01)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["board.bias_v=[-1,10]"], "forward bias"),
        (["board.topology=custom", "board.cells=[[1,9]]"], "ports from 1 to 6"),
        (["board.topology=custom", "board.cells=[[1,3],[3,1]]"], "twice"),
        (["system.antennas=4000", "system.users=16"], "over the limit"),
    ],
)
def test_bad_boards_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        run_blocks(load_setup("desk", keys))


@pytest.mark.parametrize("keys", [{"training__scheme": "digital"}, {}, {"precoding__architecture": "cascade"}])
@pytest.mark.parametrize("cell", ["ideal", "lossless"])
def test_a_coupled_array_gives_no_free_power(cell, keys):
    path = write_network("array.s4p", coupled_array(4))

    def summary(file, estimator):
        station, _ = run_blocks(
            "desk", board__cell=cell, system__antennas_file=file, training__estimator=estimator, **keys
        )
        return station.summary()

    assert summary(path, "perfect")["sum_rate"] == pytest.approx(summary(None, "perfect")["sum_rate"])
    assert summary(path, "mmse")["nmse_theory_db"] == pytest.approx(summary(None, "mmse")["nmse_theory_db"])
    assert summary(path, "mmse")["insertion_loss_db"] > -1e-9


def test_a_uniform_mismatch_costs_a_digital_array_its_textbook_loss():
    path = write_network("array.s4p", 0.7 * np.eye(4))
    _, (block,) = run_blocks("desk", training__scheme="digital", system__antennas_file=path)
    assert block.amplifier_gain_db == pytest.approx(-10 * np.log10(1 - 0.7**2))
