import tracemalloc

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.special import erfc

from milac_hw import BaseStation, InputError, StateError, load_setup, make_plan, maths, open_bench
from support import dense_s, digital_rzf, relative, run_blocks, scales, seeds


@st.composite
def systems(draw):
    """Keys of a small system. Its ranks need not fill whole frames, and its groups may overlap."""
    sizes = draw(st.lists(st.integers(1, 3), min_size=1, max_size=3))
    gain_db = 20 * np.log10(draw(scales))
    return {
        "system__antennas": draw(st.integers(max(12, 2 * sum(sizes)), 40)),
        "system__users": sum(sizes),
        "system__noise_dbm": gain_db + draw(st.floats(0, 30)),
        "channel__model": draw(st.sampled_from(["one-ring", "gaussian", "laplace"])),
        "channel__group_sizes": sizes,
        "channel__spread_deg": draw(st.floats(3, 10)),
        "channel__rank_floor": 1e-3,
        "channel__path_gain_db": [gain_db + draw(st.floats(-6, 6)) for _ in range(sum(sizes))],
        "training__snr_db": draw(st.floats(-10, 20)),
        "seed": draw(seeds),
    }


def downlink_s21(station):
    """The boards' transmission, from dense solves of the cells that they were sent."""
    sent, users = station.precoder.sent, station.plan.setup.system.users
    s = dense_s(sent[station.precoder.place].matrix())
    if ("stage_b", 0) in sent:
        s = maths.cascade(s, dense_s(sent["stage_b", 0].matrix()), station.plan.subspace.dimension)
    return s[users:, :users]


@given(systems(), st.sampled_from(["cascade", "single"]), st.sampled_from(["auto", "global"]))
def test_the_boards_give_digital_rzf_and_are_passive(keys, architecture, scheme):
    station, (block,) = run_blocks("paper", precoding__architecture=architecture, training__scheme=scheme, **keys)
    plan = station.plan
    wanted = digital_rzf(plan.subspace.expand(block.estimate), plan.noise_w * len(block.sinr) / plan.transmit_w)
    assert relative(downlink_s21(station) / 2, block.gain * wanted) < 1e-9
    for cells in (station.combiner.sent | station.precoder.sent).values():
        assert np.linalg.norm(dense_s(cells.matrix()), 2) <= 1 + 1e-9
    powers = np.abs(block.channel.T @ wanted) ** 2 * plan.transmit_w / np.linalg.norm(wanted) ** 2
    sinr = powers.diagonal() / (powers.sum(axis=1) - powers.diagonal() + plan.noise_w)
    np.testing.assert_allclose(block.sinr, sinr, rtol=1e-7)
    assert block.sum_rate == pytest.approx(np.log2(1 + sinr).sum())
    assert block.effective_sum_rate == pytest.approx(block.sum_rate * (1 - plan.frames * len(sinr) / 1500))
    assert np.linalg.norm(downlink_s21(station) @ block.drive) ** 2 == pytest.approx(plan.transmit_w)


@given(systems(), st.sampled_from(["zf", "matched"]), st.sampled_from(["cascade", "single"]))
def test_zero_forcing_and_matched_filtering(keys, method, architecture):
    plan = run_blocks("paper", 0, **keys)[0].plan
    assume(all(group.rank > len(group.users) for group in plan.subspace.groups))
    station, (block,) = run_blocks("paper", precoding__method=method, precoding__architecture=architecture, **keys)
    estimate = plan.subspace.expand(block.estimate)
    wanted = estimate.conj() if method == "matched" else np.linalg.pinv(estimate.T)
    assert relative(downlink_s21(station) / 2, block.gain * wanted) < 1e-7
    assert all(maths.is_passive(cells.admittance()) for cells in station.precoder.sent.values())


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("architecture", ["cascade", "single"])
def test_the_papers_form_gives_the_same_precoder_but_oscillates(sign, architecture):
    keys = {"precoding__architecture": architecture}
    station, (paper,) = run_blocks("paper", precoding__form="paper", precoding__sign=sign, **keys)
    _, (passive,) = run_blocks("paper", **keys)
    np.testing.assert_allclose(paper.sinr, passive.sinr, rtol=1e-4)
    assert not maths.is_stable(station.precoder.sent[station.precoder.place].admittance())


@given(systems(), st.sampled_from(["auto", "global"]))
def test_mmse_equals_digital_mmse(keys, scheme):
    """The digital receiver's estimate, from antenna signals that agree with the captures."""
    station, (block,) = run_blocks("paper", training__scheme=scheme, **keys)
    plan, subspace = station.plan, station.plan.subspace
    users = len(block.sinr)
    pilots = np.sqrt(plan.snr * plan.noise_w / (users * plan.path_gains))[:, None] * np.fft.fft(np.eye(users))
    seen = station.combiner.combine(block.captures)[: subspace.dimension]
    signals = np.linalg.pinv(subspace.basis.conj().T) @ seen
    # The global subspace drops the little energy that lies below the rank floor.
    spanned = subspace.basis @ np.linalg.pinv(subspace.basis)
    for group in subspace.groups:
        r = spanned @ (group.basis * group.eigenvalues) @ group.basis.conj().T @ spanned
        for user in group.users:
            despread = signals @ pilots[user].conj() / np.vdot(pilots[user], pilots[user])
            expected = r @ np.linalg.solve(r + np.eye(len(r)) / plan.snr, despread)
            assert relative(subspace.expand(block.estimate)[:, user], expected) < 1e-9
    digital, _ = run_blocks("paper", 0, training__scheme="digital", **keys)
    assert station.nmse_theory == pytest.approx(digital.nmse_theory, rel=1e-9 if subspace.scheme == "virtual" else 0.01)


@given(systems(), st.sampled_from(["auto", "global", "digital"]))
def test_noiseless_ls_is_exact(keys, scheme):
    keys |= {"training__snr_db": 280, "training__estimator": "ls", "training__scheme": scheme}
    station, (block,) = run_blocks("paper", **keys | {"channel__rank_floor": 1e-6})
    subspace = station.plan.subspace
    reachable = subspace.basis @ subspace.basis.conj().T @ block.channel if subspace.scheme == "global" else None
    assert relative(subspace.expand(block.estimate), block.channel if reachable is None else reachable) < 1e-9


@given(systems())
def test_a_block_depends_on_the_seed_and_its_index_alone(keys):
    _, first = run_blocks("paper", 3, **keys)
    station, _ = run_blocks("paper", 0, **keys)
    with open_bench(station.plan.setup, keys["seed"]) as bench:
        station = BaseStation(station.plan.setup, bench)
        station.next_block = 2
        again = station.run_block()
    assert np.array_equal(again.captures, first[2].captures)
    assert again.measured_sum_rate == first[2].measured_sum_rate
    assert np.array_equal(run_blocks("paper", training__scheme="digital", **keys)[1][0].channel, first[0].channel)
    assert not np.array_equal(first[0].channel, first[1].channel)


def test_steps_out_of_order_name_the_state():
    setup = load_setup("desk")
    with open_bench(setup) as bench:
        station = BaseStation(setup, bench)
        with pytest.raises(StateError, match=r"'idle'; call train"):
            station.precode()
        station.train()
        with pytest.raises(StateError, match=r"'trained'; call estimate"):
            station.run_block()
        station.estimate(), station.precode()
        assert station.sound().index == 0
    assert bench.boards["main"].active_slot() is None


def test_the_controller_needs_no_probe():
    setup = load_setup("paper", {"downlink.sounding_symbols": 20_000})
    with open_bench(setup) as bench:
        bench.probe = None
        station = BaseStation(setup, bench)
        block = station.run_block()
    assert station.summary()["nmse_db"] is None
    np.testing.assert_allclose(block.sinr, run_blocks(setup)[1][0].sinr, rtol=0.05)


def test_qpsk_errors_follow_the_gaussian_tail():
    keys = {"system__transmit_dbm": 5, "downlink__sounding_symbols": 20_000, "downlink__data_symbols": 20_000}
    _, (block,) = run_blocks("paper", downlink__modulation="qpsk", **keys)
    assert block.bit_error_rate == pytest.approx(np.mean(erfc(np.sqrt(block.sinr / 2)) / 2), rel=0.05)
    assert block.evm == pytest.approx(np.sqrt(np.mean(1 / block.sinr)), rel=0.02)


@pytest.mark.parametrize("modulation", ["16qam", "64qam", "256qam"])
def test_qam_is_error_free_on_a_clean_link(modulation):
    keys = {"system__transmit_dbm": 80, "training__estimator": "perfect"}
    _, (block,) = run_blocks("paper", downlink__modulation=modulation, **keys)
    assert block.bit_error_rate == 0
    assert np.mean(np.abs(block.constellation) ** 2) == pytest.approx(1, rel=0.06)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["channel.groups=8", "training.scheme=virtual"], 'training.scheme = "global"'),
        (["system.coherence_symbols=64"], "training takes 64 symbols"),
        (["channel.path_gain_db=[1,2,3]"], "has 3 values"),
    ],
)
def test_impossible_plans_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        make_plan(load_setup("paper", keys))


def test_the_drop_follows_the_papers_path_loss():
    gains = np.array([make_plan(load_setup("paper"), seed).path_gains for seed in range(30)])
    distances = (gains / 1e-3) ** (-1 / 2.8)
    assert 200 <= distances[:, [0, 8]].min() < 210
    assert 240 < distances[:, [0, 8]].max() <= 250
    assert np.abs(distances[:, :8] / distances[:, :1] - 1).max() < np.tan(np.radians(8 * 3**0.5)) / 10


def test_memory_is_small_and_does_not_grow():
    setup = load_setup("paper", {"system.antennas": 2048, "channel.groups": 4})
    tracemalloc.start()
    try:
        with open_bench(setup) as bench:
            station, held = BaseStation(setup, bench), []
            for _ in range(15):
                station.run_block()
                held.append(tracemalloc.get_traced_memory()[0])
        assert tracemalloc.get_traced_memory()[1] < 700 << 20
    finally:
        tracemalloc.stop()
    # The statistics are tested in every fifth block, and the pilots are kept until then.
    assert held[14] - held[4] < 100_000
