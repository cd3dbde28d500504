"""Channels as Sionna, DeepMIMO and Wi-Fi cards save them, and parts as their makers ship them."""

import json
from pathlib import Path

import numpy as np
import pandas
import pytest
import sigmf

from milac_hw import InputError, compile_matrix, inspect_file, load_setup, make_plan, open_bench, run_setup
from milac_hw.circuits import Varactor
from milac_hw.files import read_cell, read_channel, read_touchstone
from milac_hw.records import export_run, open_run
from support import gaussian, needs_ngspice, ngspice_s, relative, smv1405_ohm

M, K, WIDTH_HZ = 4, 2, 2e7


def played(channel):
    return np.array([channel.at(block) for block in range(channel.blocks)])


def texts(file, **keys):
    keys = {name.replace("__", "."): own for name, own in keys.items()}
    setup = load_setup("desk", {"board.cell": "lossless", "channel.model": "measured", "channel.file": file} | keys)
    return " ".join(own.text for own in run_setup(setup, blocks=1).remarks)


def paths(batches=3, times=2, count=5):
    """Coefficients (batch, M, K, path, time), and delays (batch, K, path) of which the first is 0."""
    delays = np.sort(np.random.default_rng(1).uniform(0, 2e-7, (batches, K, count)))
    return 1e-5 * gaussian(2, batches, M, K, count, times), delays - delays[..., :1]


def across(coefficients, delays, bins, spacing_hz):
    """(batch and time, bin, M, K)"""
    turns = np.exp(-2j * np.pi * spacing_hz * bins[:, None, None, None] * delays)
    return np.einsum("bmkpt,fbkp->btfmk", coefficients, turns).reshape(-1, len(bins), M, K)


@pytest.mark.parametrize("downlink", [False, True])
@pytest.mark.parametrize("by_antenna", [False, True])
@pytest.mark.parametrize("batches", [1, 3])
def test_sionnas_paths_are_summed_with_their_delays(downlink, by_antenna, batches):
    coefficients, delays = paths(batches)
    coefficients[..., -1, :] = 0
    # The time of flight is no delay spread, and a path that does not exist has a delay of −1.
    a, tau = coefficients[:, None, :, :, None], np.where(np.arange(5) < 4, delays + 3e-6, -1)[:, None]
    if downlink:
        a, tau = a.transpose(0, 3, 4, 1, 2, 5, 6), tau.swapaxes(1, 2)
    if by_antenna:
        tau = np.broadcast_to(tau[:, :, None, :, None], a.shape[:-1])
    np.savez("cir.npz", **({"a": a, "tau": tau} if batches > 1 else {"a": a[0], "tau": tau[0]}))
    due = across(coefficients, delays, np.arange(16) - 8, WIDTH_HZ / 16)
    assert relative(played(read_channel("cir.npz", M, K, subcarriers=16, symbol_rate_hz=WIDTH_HZ)), due) < 1e-9
    assert relative(played(read_channel("cir.npz", M, K, variable="a")), due[:, 8]) < 1e-9
    assert "holds paths" in texts("cir.npz", system__subcarriers=16, system__symbol_rate_hz=WIDTH_HZ)


def test_paths_in_other_layouts_need_their_letter_and_their_delays_in_seconds():
    coefficients, delays = paths(times=1)
    due, band = (
        across(coefficients, delays, np.arange(8) - 4, WIDTH_HZ / 8),
        {"subcarriers": 8, "symbol_rate_hz": WIDTH_HZ},
    )
    np.savez("own.npz", h=coefficients[..., 0], delays=delays)
    assert relative(played(read_channel("own.npz", M, K, variable="h", axes="nmkp", **band)), due) < 1e-9
    np.savez("own.npz", h=coefficients[..., 0], delays=1e9 * delays)
    with pytest.raises(InputError, match="not in seconds"):
        read_channel("own.npz", M, K, variable="h", axes="nmkp", **band)
    with pytest.raises(InputError, match="needs their delays"):
        read_channel(coefficients[..., 0], M, K, axes="nmkp", **band)


@pytest.mark.parametrize("order", [(0, 1, 2, 3, 4, 5, 6), (0, 3, 4, 1, 2, 5, 6)])
def test_all_batches_of_either_direction_are_played(order):
    uplink = gaussian(1, 3, 1, M, K, 1, 5, 8)
    due = uplink[:, 0, :, :, 0].transpose(0, 3, 4, 1, 2).reshape(15, 8, M, K)
    assert relative(played(read_channel(uplink.transpose(order), M, K, subcarriers=8)), due) < 1e-12
    assert relative(played(read_channel(uplink.transpose(order)[0], M, K, subcarriers=8)), due[:5]) < 1e-12
    assert "3 batches" in texts(uplink.transpose(order))


def test_an_end_that_could_be_either_is_asked_for():
    with pytest.raises(InputError, match='"nxmkxnf" or "nkxxmnf"'):
        read_channel(gaussian(1, 1, K, M, K, M, 3, 8), M, K, subcarriers=8)


def test_one_scene_across_subcarriers():
    scene = across(*paths(1, 1), np.arange(64) - 32, WIDTH_HZ / 64)
    deepmimo = scene[0].transpose(2, 1, 0)[:, None]
    assert relative(played(read_channel(deepmimo, M, K, subcarriers=64)), scene) < 1e-12
    assert "same single snapshot" in texts(deepmimo, system__subcarriers=64, system__symbol_rate_hz=WIDTH_HZ)
    assert 'channel.axes = "kxmf"' in texts(deepmimo)
    with pytest.raises(InputError, match='as in "kmf", and set subcarriers = 64'):
        read_channel(deepmimo, M, K, subcarriers=32)


# The number of bins, the first and the last that are used on each side, and the level of the others.
@pytest.mark.parametrize(
    ("count", "first", "last", "rest"),
    [(64, 1, 26, 0), (128, 2, 58, 0), (256, 2, 122, 0.02), (1024, 3, 500, 0), (128, 0, 36, 0), (64, 0, 32, 0)],
)
def test_bins_in_an_ffts_order_are_put_in_order_and_others_are_left(count, first, last, rest):
    bins = np.arange(count) - count // 2
    data, used = across(*paths(), bins, 312.5e3), (abs(bins) >= first) & (abs(bins) <= last)
    due = data * used[:, None, None]
    card = due + rest * 1e-5 * gaussian(3, *data.shape) * ~used[:, None, None]
    inside = abs(bins) <= last
    for saved, right in ((np.fft.ifftshift(card, axes=1), due), (card, due), (card[:, inside], due[:, inside])):
        assert relative(played(read_channel(saved, M, K, subcarriers=saved.shape[1], axes="nfmk")), right) < 1e-12
        one = played(read_channel(saved, M, K, axes="nfmk"))
        assert relative(one, due[:, count // 2 + first]) < 1e-12


def test_an_order_that_cannot_be_seen_is_remarked_on():
    bins = np.arange(64) - 32
    data = 1e-5 * gaussian(1, 9, 64, M, K) * ((abs(bins) >= 3) & (abs(bins) <= 29))[:, None, None]
    assert "order is not seen" in texts(data, system__subcarriers=64, system__symbol_rate_hz=WIDTH_HZ)


def test_a_bin_of_noise_that_is_asked_for_is_remarked_on():
    data = across(*paths(), np.arange(16), 1e6)
    data[:, 8] *= 0.01
    assert "subcarrier 9 of" in texts(data, channel__axes="nfmk", channel__subcarrier=9)


def test_some_of_a_files_antennas():
    data, picked = gaussian(1, 20, 16, K), [9, 1, 3, 16]
    assert relative(played(read_channel(data, M, K, pick_antennas=picked, axes="nmk")), data[:, [8, 0, 2, 15]]) < 1e-12
    covariance = data[..., 0].T @ data[..., 0].conj()
    assert (
        relative(
            read_channel(covariance, M, K, pick_antennas=picked).matrices[0], covariance[np.ix_(*[[8, 0, 2, 15]] * 2)]
        )
        < 1e-12
    )
    with pytest.raises(InputError, match="pick_antennas"):
        read_channel(data, M, K)
    with pytest.raises(InputError, match="4 different antennas"):
        load_setup("desk", {"channel.pick_antennas": [1, 1, 2, 3]})
    assert "pick_antennas" not in texts(1e-5 * data, channel__pick_antennas=picked, channel__axes="nmk")


def test_statistics_of_the_scored_channels_are_remarked_on():
    fading = 1e-5 * gaussian(1, 40, M, K)
    assert "same channels that are scored" not in texts(fading)
    assert "same channels that are scored" in texts(
        fading[0] * np.exp(1j * np.arange(40))[:, None, None] + fading / 100
    )
    keys = {"board.cell": "lossless", "channel.model": "measured", "channel.file": fading}
    run_setup(load_setup("desk", keys), blocks=1, statistics_out="s.stats")
    assert "same channels that are scored" in texts(fading, training__statistics_file="s.stats")
    at_rest = {"channel.speed_m_per_s": 0, "training.statistics": "learned", "board.cell": "lossless"}
    assert "seen-statistics" in [own.code for own in run_setup(load_setup("desk", at_rest), blocks=2).remarks]


def write_diodes(hertz):
    Path("part").mkdir()
    for volts in np.linspace(0, 10, 21):
        ohms = smv1405_ohm(volts, hertz)
        back, through = ohms / (ohms + 100), 100 / (ohms + 100)
        columns = [half for entry in (back, through, through, back) for half in (entry.real, entry.imag)]
        np.savetxt(f"part/diode_{volts:g}V.s2p", np.column_stack([hertz, *columns]), header="Hz S RI R 50")


def test_a_cells_touchstone_files_hold_across_their_band():
    write_diodes(np.arange(5, 21) * 1e8)
    keys = {"system.subcarriers": 16, "system.symbol_rate_hz": 1e8, "channel.delay_spread_s": 1e-8}
    table, formula = (load_setup("desk", keys | own) for own in ({"board.cell": "table", "board.table": "part"}, {}))
    codes = np.random.default_rng(1).integers(400, 4096, 21)
    due = make_plan(formula).models["main"].off_carrier(codes, 1.047e9)
    assert relative(make_plan(table).models["main"].off_carrier(codes, 1.047e9), due) < 2e-3
    with open_bench(table) as bench:
        bench.boards["main"].store(0, codes)
        bench.boards["main"].select(0)
        assert relative(bench.analyzers["main"].measure(1.047e9).s[0], due) < 2e-3
    assert "band-not-modelled" not in [own.code for own in run_setup(table, blocks=1).remarks]
    assert [read_cell("part", 1e9).known_at(own) for own in (1.9e9, 2.1e9)] == [True, False]


HYPERABRUPT = Varactor(cjo_f=7.6e-12, vj_v=27, grading=20, cp_f=1.4e-12, rs_ohm=0.5, inductor_h=0, bias_v=(0, 3.3))


def test_the_package_lies_across_the_resistance_and_the_junction():
    codes, s = np.array([0, 2000, 4095]), 2j * np.pi * np.array([[1e9], [2.4e9]])
    junction_f = 7.6e-12 / (1 + 3.3 * codes / 4095 / 27) ** 20
    due = 1 / (s * 0.7e-9 + 1 / (s * 1.4e-12 + 1 / (0.5 + 1 / (s * junction_f))))
    np.testing.assert_allclose([HYPERABRUPT.admittance(codes, own) for own in (1e9, 2.4e9)], due, rtol=1e-12)
    np.testing.assert_allclose(HYPERABRUPT.branches(codes)[0].admittance(1e9), due[0], rtol=1e-12)


@needs_ngspice
@pytest.mark.parametrize("keys", [{}, {"board.layout": "crossbar"}, {"board.ls_h": 0}, {"board.blocking_f": 1e-11}])
def test_the_netlist_has_that_circuit_away_from_the_carrier_too(keys):
    compiled = compile_matrix(gaussian(1, 4, 2), load_setup("desk", keys | {"board.cp_f": 1e-12, "board.rs_ohm": 9}))
    found = ngspice_s(compiled.save("out")[2].read_text(), 6, 1.3e9)
    assert relative(found, compiled.to_network([1.3e9]).s[0]) < (2e-2 if "board.layout" in keys else 1e-8)


@pytest.mark.parametrize(
    "comment",
    [
        "S-Parameters are not renormalized. Unphysical impedance of 50 will be written to the file.",
        "Data is not renormalized",
        "the ports have not been re-normalised",
        "Generalized S-parameters",
        "Renormalize: No",
    ],
)
def test_ports_that_are_not_renormalised_are_refused(comment):
    Path("a.s2p").write_text(f"! {comment}\n# GHz S RI R 50\n1 0 0 1 0 1 0 0 0\n")
    with pytest.raises(InputError, match="not renormalised"):
        read_touchstone("a.s2p")


@pytest.mark.parametrize(("gain", "word"), [(0.9, "passive"), (1.023, "passive to within"), (1.2, "active")])
def test_a_measured_part_is_not_active_for_its_noise(gain, word):
    Path("a.s2p").write_text(f"! Data is renormalized\n# GHz S RI R 50\n1 0 0 {gain} 0 {gain} 0 0 0\n")
    assert f"so it is {word}" in dict(inspect_file("a.s2p").lines)["Largest gain"]


@pytest.mark.parametrize(
    ("lines", "names"),
    [(["Port1::GND", "Port2::GND"], ("Port1", "Port2")), (["U1::in1", "U1::out1"], ("U1::in1", "U1::out1"))],
)
def test_port_names_with_their_nets(lines, names):
    Path("a.s2p").write_text("".join(f"! {own}\n" for own in lines) + "# GHz S RI R 50\n1 0 0 1 0 1 0 0 0\n")
    assert read_touchstone("a.s2p").port_names == names


def test_a_tables_index_counts_whatever_its_name():
    Path("t.csv").write_text("0,0.001,-0.005\n1,0.001,0\n2,0.002,0.005\n")
    found = read_cell(pandas.read_csv("t.csv", header=None, index_col=0), 1e9)
    np.testing.assert_allclose(found.admittance_s, [0.001 - 0.005j, 0.001, 0.002 + 0.005j])


def test_a_sigmf_archive_whose_frames_know_their_time():
    blocks = run_setup(load_setup("desk"), blocks=2, out="r.milac").blocks
    with open_run("r.milac") as run:
        export_run(run, "a.sigmf")
    segments = json.loads(Path("a.sigmf-meta").read_text())["captures"]
    assert [own["core:global_index"] for own in segments] == [0, 2, 1500, 1502]
    archive = sigmf.SigMFArchiveReader("a.sigmf")
    assert relative(archive[:2].T, blocks[0].captures[0]) < 1e-6
