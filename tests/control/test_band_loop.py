"""The loop on several subcarriers."""

import attrs
import numpy as np
import pytest
from scipy.linalg import block_diag

from milac_hw import InputError, load_setup, make_plan
from milac_hw.files import save_statistics
from milac_hw.tuning._aims import Price
from milac_hw.tuning._band_aims import BandRate
from support import (
    ROOT,
    Paths,
    band,
    digital_rate,
    digital_rzf,
    gaussian,
    orthonormal,
    relative,
    run_blocks,
    write_network,
)

URBAN = ROOT.parent / "shared" / "channels" / "uma_wideband_16x4.npy"
WIFI = ROOT.parent / "shared" / "measured" / "wifi_3x2.npy"
DESK = load_setup("desk", band(16, 1e7, 5e-8))
IDEAL = load_setup(DESK, {"board.cell": "ideal"})


def mean_rate(blocks):
    return np.mean([block.sum_rate for block in blocks])


def rate(channel, beams, noise_w=1e-11):
    """The mean sum rate over subcarriers, for the powers that the beams have."""
    heard = np.abs(channel.swapaxes(1, 2) @ beams) ** 2
    own = np.einsum("nkk->nk", heard)
    return np.log2(1 + own / (heard.sum(axis=2) - own + noise_w)).sum(axis=1).mean()


@pytest.mark.parametrize(
    "keys",
    [
        {"board.cell": "ideal"},
        {"board.cell": "ideal", "precoding.architecture": "cascade"},
        {"board.cell": "lossless", "system.chains": 3},
        {"system.chains": 3},
        {"precoding.tuning": "direct", "precoding.tuner_draws": 500},
        {"precoding.architecture": "cascade"},
    ],
)
def test_the_rate_is_that_of_the_boards_response_and_each_subcarriers_matrix(keys):
    setup = load_setup(DESK, keys | {"system.prefix_samples": 8, "training.snr_db": 20})
    station, blocks = run_blocks(setup, 6)
    training = station.plan.frames * 24
    for block in blocks:
        beams = block.transfer @ block.drive
        assert np.linalg.norm(beams) ** 2 / 16 == pytest.approx(1, rel=0.01)
        assert block.sum_rate == pytest.approx(rate(block.channel, beams), rel=0.01)
        assert block.effective_sum_rate == pytest.approx(block.sum_rate * 16 / 24 * (1 - training / 1500))
    assert mean_rate(blocks) > 0.6 * mean_rate(run_blocks(setup, 6, training__scheme="digital")[1])


@pytest.mark.parametrize(("subcarriers", "users", "symbols"), [(16, 4, 1), (4, 4, 1), (3, 4, 2), (1, 4, 4)])
def test_users_share_symbols_on_combs(subcarriers, users, symbols):
    keys = {"system.subcarriers": subcarriers, "system.users": users, "channel.delay_spread_s": 0}
    pilots = make_plan(load_setup("bench", keys)).pilots
    assert pilots.shape[-2:] == (users, symbols)
    for own in pilots.reshape(-1, users, symbols):
        gram = own @ own.conj().T
        assert relative(gram, np.diag(gram.diagonal())) < 1e-12
    assert pilots.reshape(-1, users, symbols).any(axis=(0, 2)).all()


@pytest.mark.parametrize("keys", [{"training.scheme": "digital"}, {"board.cell": "lossless"}, {"training.repeats": 3}])
def test_the_estimate_is_the_dense_mmse_estimate_over_antennas_and_frequency(keys):
    statistics = make_plan(load_setup(DESK, {"channel.rank_floor": 1e-9})).statistics
    delays_s, powers = np.array([0, 7e-8, 2.1e-7]), np.array([[0.5, 0.3, 0.2], [0.1, 0.2, 0.7]])
    statistics = attrs.evolve(statistics, delays_s=delays_s, delay_powers=powers)
    keys = keys | {"training.statistics_file": statistics, "channel.rank_floor": 1e-9}
    station, (block,) = run_blocks(load_setup(DESK, {"training.scheme": "global"} | keys))
    plan, seen = station.plan, block.epoch.observation
    frames = block.captures if block.epoch.digital is None else block.epoch.digital @ block.captures
    frames = np.concatenate(list(frames), axis=1)
    combiner = np.broadcast_to(np.eye(4) if seen is None else seen.combiner, (16, 4, 4))
    noise = np.broadcast_to(np.eye(4) / plan.snr if seen is None else seen.noise, (16, 4, 4))
    waves = np.exp(-2j * np.pi * np.outer(np.arange(16) - 8, delays_s) * 1e7 / 16)
    for group in statistics.groups:
        (user,) = group.users
        prior = np.kron(waves * powers[user] @ waves.conj().T, group.root @ group.root.conj().T)
        rows, values, variances = [], [], []
        for place, shift in zip(*np.nonzero(plan.pilots[:, user]), strict=True):
            rows.append(np.kron(np.eye(16)[place], combiner[place]))
            values.append(frames[place, :, shift] / plan.pilots[place, user, shift])
            variances.append(noise[place] / (2 if plan.repeats == 3 and shift == 0 else 1))
        rows = np.concatenate(rows)
        covariance = rows @ prior @ rows.conj().T + block_diag(*variances)
        expected = prior @ rows.conj().T @ np.linalg.solve(covariance, np.concatenate(values))
        assert relative(plan.subspace.expand(block.estimate)[..., user].ravel(), expected) < 1e-3


def test_the_correlation_across_frequency_lowers_the_error_to_its_closed_form():
    station, _ = run_blocks(IDEAL, 150, system__subcarriers=64, training__snr_db=0)
    alone, _ = run_blocks(IDEAL, 150, system__subcarriers=1, training__snr_db=0)
    assert station.summary()["nmse_db"] == pytest.approx(station.summary()["nmse_theory_db"], abs=0.7)
    assert station.summary()["nmse_db"] < alone.summary()["nmse_db"] - 5


def test_the_delay_profile_is_learned():
    channel = Paths([0, 3.3], 32, 1e7)
    keys = {"channel.model": channel, "system.subcarriers": 32, "training.snr_db": 20, "channel.delay_spread_s": 1e-8}
    learned, _ = run_blocks(load_setup(IDEAL, keys | {"training.statistics": "learned"}), 10)
    statistics = learned.plan.statistics
    for delay_s in (0, 3.3e-7):
        near = np.abs(statistics.delays_s - delay_s) < 6e-8
        np.testing.assert_allclose(statistics.delay_powers[:, near].sum(axis=1), 0.5, atol=0.12)
    assert learned.summary()["nmse_db"] < -22
    assert "Delay spread" in str(statistics)
    bare = attrs.evolve(statistics, delays_s=None, delay_powers=None)
    assumed, _ = run_blocks(load_setup(IDEAL, keys | {"training.statistics_file": bare}), 10)
    assert assumed.summary()["nmse_db"] > -8
    assert any("hold no delay profile" in line for line in assumed.summary()["advice"])


@pytest.mark.parametrize("shape", [(5, 3), (2, 5, 3)])
@pytest.mark.parametrize("price", [Price(1, 1e-3), Price(0, 1)])
def test_the_gradient_of_the_bands_rate_is_that_of_finite_differences(shape, price):
    weights = np.linspace([1, 0], [0, 1], 6)
    aim = BandRate(3 * gaussian(1, 6, 5, 2), price, weights, 3, orthonormal(2, 5, 4))
    response, step = 0.3 * gaussian(3, *shape), 1e-6 * gaussian(4, *shape)
    change = (aim(response + step)[0] - aim(response - step)[0]) / 2
    assert change == pytest.approx(2 * np.vdot(aim(response)[1], step).real, rel=1e-5)


def test_the_digital_matrices_allow_for_the_boards_response():
    keys = band(16, 1e8, 0) | {"training.estimator": "perfect", "precoding.method": "zf", "channel.rank_floor": 1e-9}
    _, (block,) = run_blocks(load_setup("desk", keys))
    heard = block.channel.swapaxes(1, 2) @ block.transfer @ block.drive
    stale = block.channel.swapaxes(1, 2) @ block.transfer[8] @ block.drive
    assert relative(heard, heard * np.eye(2)) < 0.01
    assert relative(stale, stale * np.eye(2)) > 10 * relative(heard, heard * np.eye(2))


def test_own_precoders_and_estimators_are_called_for_each_subcarrier():
    shapes = []

    def zero_forcing(channel, noise_w, transmit_w):
        shapes.append(channel.shape)
        return np.linalg.pinv(channel.T)

    def least_squares(observed, combiner, covariance, noise):
        return np.linalg.pinv(combiner) @ observed

    for keys in ({"training__scheme": "digital"}, {"training__scheme": "global"}):
        _, (own,) = run_blocks(DESK, precoding__method=zero_forcing, training__estimator=least_squares, **keys)
        _, (ours,) = run_blocks(DESK, precoding__method="zf", training__estimator="ls", **keys)
        assert relative(own.estimate, ours.estimate) < 1e-6
        assert own.sum_rate == pytest.approx(ours.sum_rate, rel=0.02)
    assert shapes[:16] == [(4, 2)] * 16


def test_the_self_inverting_stage_is_replaced_and_the_run_says_so():
    station, _ = run_blocks(IDEAL, precoding__architecture="cascade")
    assert any("cannot serve a band" in own["text"] for own in station.summary()["remarks"])


def test_an_array_that_changes_across_the_band_is_allowed_for():
    frequencies_hz = np.linspace(0.99e9, 1.01e9, 21)
    coupling = 0.5 * orthonormal(1, 4, 4) @ orthonormal(1, 4, 4).T
    s = np.exp(-2j * np.pi * 3e-8 * (frequencies_hz - 1e9))[:, None, None] * coupling
    keys = {"training.estimator": "perfect", "precoding.method": "zf", "channel.rank_floor": 1e-9}
    keys |= {"system.antennas_file": write_network("array.s4p", s, frequencies_hz), "system.noise_dbm": -120}
    _, (block,) = run_blocks(load_setup(IDEAL, keys | {"system.prefix_samples": 8}))
    assert block.subcarrier_sinr.min() > 1e3


def test_unused_bins_carry_nothing_and_count_as_no_rate():
    data = np.array([Paths([0, 1], 16, shape=(4, 2)).at(block) for block in range(40)])
    data[:, [0, 1, 8, 15]] = 0
    keys = {"channel.model": "measured", "channel.file": data, "channel.axes": "nfmk", "training.snr_db": 20}
    station, (block,) = run_blocks(load_setup(DESK, keys))
    assert station.summary()["used_subcarriers"] == 12
    assert np.array_equal(np.flatnonzero(block.subcarrier_rates == 0), [0, 1, 8, 15])
    assert not block.drive[[0, 1, 8, 15]].any()
    assert block.sum_rate == pytest.approx(block.subcarrier_rates.sum() / 16)
    assert block.nmse_db < -15
    with pytest.raises(InputError, match="16 subcarriers"):
        run_blocks(load_setup(DESK, keys), system__subcarriers=12)


def test_a_prefix_that_is_too_short_is_named():
    def warned(prefix):
        advice = run_blocks(IDEAL, system__prefix_samples=prefix, channel__delay_spread_s=2e-7)[0].summary()["advice"]
        return any("raise system.prefix_samples" in line for line in advice)

    assert warned(2)
    assert not warned(12)


def test_operations_count_the_ffts_and_each_subcarriers_matrix_on_both_sides():
    keys = {"system.subcarriers": 64, "system.prefix_samples": 16, "system.chains": 6, "board.cell": "lossless"}
    short, long = (make_plan(load_setup("bench", keys | {"system.coherence_symbols": t})) for t in (1600, 2400))
    each_chain = 10 * (5 * 64 * 6 + 8 * 64 * 4)
    assert long.operations.total - short.operations.total == 6 * each_chain
    assert long.operations.digital_total - short.operations.digital_total == 16 * each_chain
    one = 16 * 4**2 * 16 + 28 * 4**3 // 3
    assert short.operations.digital_beamforming == 64 * one + 1.9 * 16 * each_chain


def test_the_clock_runs_on_a_band():
    keys = {"timing__clock": "modelled", "system__symbol_rate_hz": 1e6, "training__snr_db": 20}
    slow, fast = (run_blocks(DESK, 12, channel__speed_m_per_s=speed, **keys)[1] for speed in (0.01, 300))
    assert mean_rate(fast) < 0.7 * mean_rate(slow)
    assert slow[0].latency_s > 0


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"system.subcarriers": 5000}, "4096"),
        ({"system.subcarriers": 4096, "system.antennas": 512, "system.chains": 16}, "to 512 or fewer"),
        ({"system.prefix_samples": 17}, "longer than the symbol"),
        ({"system.symbol_rate_hz": 2e9}, "above the carrier"),
        ({"board.mixing": "phase"}, "its own digital matrix"),
        ({"system.subcarriers": 512}, "coherence_symbols"),
        ({"channel.model": Paths([0], 12)}, r"\(16, 4, 2\)"),
    ],
)
def test_a_band_that_cannot_run_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        run_blocks(load_setup(DESK, keys))


@pytest.mark.skipif(not URBAN.is_file(), reason="the 3GPP channels are absent")
def test_the_urban_channel_keeps_most_of_the_digital_rate():
    keys = band(32, 1e7) | {"channel.model": "measured", "channel.file": URBAN, "channel.axes": "nfmk"}
    keys |= {"channel.path_gain_db": -100, "channel.rank_floor": 1e-6, "training.estimator": "perfect"}
    setup, data = load_setup("bench", keys | {"training.scheme": "global"}), np.load(URBAN).astype(complex)
    data *= np.sqrt(1e-10 / np.mean(np.abs(data) ** 2, axis=(0, 1, 2)))
    beams = np.array([[digital_rzf(own, 4e-11) for own in block] for block in data[:24]])
    beams /= np.linalg.norm(beams, axis=(2, 3), keepdims=True)
    digital = np.mean([*map(rate, data, beams)])
    assert mean_rate(run_blocks(setup, 24, training__scheme="digital")[1]) == pytest.approx(digital, rel=1e-3)
    for chains, share in ((4, 0.80), (6, 0.93), (8, 0.97)):
        assert mean_rate(run_blocks(setup, 24, board__cell="lossless", system__chains=chains)[1]) > share * digital


@pytest.mark.skipif(not WIFI.is_file(), reason="the measured channels are absent")
@pytest.mark.parametrize("statistics", ["known", "learned"])
def test_a_wifi_cards_thirty_subcarriers_give_the_rate_of_a_digital_array(statistics):
    keys = band(30, 1.875e7) | {"system.antennas": 3, "system.chains": 3, "channel.model": "measured"}
    keys |= {"channel.file": WIFI, "channel.axes": "nfmk", "channel.path_gain_db": -95, "training.snr_db": 20}
    _, blocks = run_blocks(load_setup(IDEAL, keys | {"training.statistics": statistics}), 40)
    truth = np.concatenate([block.channel for block in blocks])
    assert mean_rate(blocks) == pytest.approx(digital_rate(truth, truth, snr=100), rel=0.05)


def test_tracking_follows_the_repeats_that_the_boards_chose():
    keys = band(64, 4e6, 1e-7) | {"system.coherence_symbols": 6000, "system.uplink_noise": "receivers"}
    setup = load_setup("desk", keys | {"training.tracking_share": 0.25, "training.repeats": "auto"})
    station, blocks = run_blocks(setup, 2)
    assert station.plan.combs.shifts != make_plan(setup).combs.shifts
    assert blocks[1].nmse_db < -10


def test_a_profile_from_a_narrower_band_is_not_trusted():
    keys = band(16, 1e6, 1e-7) | {"training.statistics": "learned", "training.snr_db": 20}
    save_statistics(run_blocks(load_setup(IDEAL, keys))[0].plan.statistics, "narrow.stats")
    keys = band(64, 2e7, 1e-7) | {"training.statistics_file": "narrow.stats", "training.snr_db": 20}
    summary = run_blocks(load_setup(IDEAL, keys), 10)[0].summary()
    assert summary["nmse_db"] < -15
    assert any("no delay profile for this band" in line for line in summary["advice"])


def test_one_late_path_is_named_and_a_comb_of_used_bins_is_not():
    def warned(keys):
        advice = run_blocks(load_setup(IDEAL, keys))[0].summary()["advice"]
        return any("raise system.prefix_samples" in line for line in advice)

    assert warned({"channel.model": Paths([8], 16, 1e7)})
    data = np.array([Paths([0, 1], 16).at(block) for block in range(40)])
    data[:, 1::2] = 0
    assert not warned({"channel.model": "measured", "channel.file": data, "channel.axes": "nfmk"})
