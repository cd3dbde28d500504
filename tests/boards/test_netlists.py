"""Boards from any circuit, against ngspice and scikit-rf, and in every part of the loop."""

import itertools
import runpy
import tracemalloc

import numpy as np
import pytest
import skrf

from milac_hw import BaseStation, CheckError, Design, InputError, compile_matrix, load_setup, run_setup
from milac_hw.boards import NetlistBoard
from milac_hw.calibration import calibrate, check_drift, load_calibration
from milac_hw.circuits import Netlist, SwitchedCapacitor, Varactor
from milac_hw.conformance import conform
from milac_hw.conformance.kinds import BoardKindTests
from milac_hw.files._netlist import subcircuit
from milac_hw.radio import OneRing
from milac_hw.records import open_run, write_report
from milac_hw.simulator import HiddenErrors, Twin
from support import ROOT, band, gaussian, needs_ngspice, ngspice_s, relative, virtual_lab

HZ = np.array([0.9e9, 1e9, 1.1e9])
CHANNEL = OneRing(antennas=3, users=2, spacing=0.5, path_gain_db=-50, delay_spread_s=1e-8)
LEVELS = {"transmit_dbm": -15, "pilot_snr_db": 30}


def three_port(*, reciprocal=False):
    s = gaussian(3, 3, 3)
    s = s + s.T if reciprocal else s
    return skrf.Network(f=HZ, f_unit="Hz", s=[0.95 * s / np.linalg.norm(s, 2)] * 3, z0=50, name="block")


def mixed(*, reciprocal=False, extra_f=0):
    """Every kind of part, and no symmetry."""
    net = Netlist(2, 3)
    net.line("in1", "a", 70, 40, loss_db=0)
    net.line("in2", "b", 180, 60, loss_db=0)
    net.inductor("a", "c", 6e-9, q=50)
    net.capacitor("c", "ground", 1.5e-12, q=150)
    net.resistor("b", "out3", 400)
    net.network(["c", "d", "out1"], three_port(reciprocal=reciprocal))
    net.cell("b", "d", Varactor())
    net.switch("d", ["out2", "out3", "ground"], 2, 0.1e-12)
    net.cell("a", "out2", Varactor())
    if extra_f:
        net.capacitor("a", "out3", extra_f)
    return net


def by_scikit_rf(codes):
    frequency, omega = skrf.Frequency.from_f(HZ, unit="Hz"), 2 * np.pi * HZ
    nodes = {
        name: [(skrf.circuit.Circuit.Port(frequency, name, z0=50), 0)]
        for name in ("in1", "in2", "out1", "out2", "out3")
    }
    nodes["ground"], names = [(skrf.circuit.Circuit.Ground(frequency, "ground"), 0)], map(str, itertools.count())

    def add(ends, network):
        network.name = next(names)
        for port, end in enumerate(ends):
            nodes.setdefault(end, []).append((network, port))

    def series(ends, ohm):
        add(ends, skrf.Network(frequency=frequency, a=[[[1, z], [0, 1]] for z in ohm + 0 * omega], z0=50))

    def line(ends, degrees, ohm):
        turns = np.radians(degrees) * HZ / 1e9
        abcd = [[[np.cos(t), 1j * ohm * np.sin(t)], [1j * np.sin(t) / ohm, np.cos(t)]] for t in turns]
        add(ends, skrf.Network(frequency=frequency, a=abcd, z0=50))

    line(("in1", "a"), 70, 40)
    line(("in2", "b"), 180, 60)
    series(("a", "c"), omega[1] * 6e-9 / 50 + 1j * omega * 6e-9)
    series(("c", "ground"), 1 / (omega[1] * 1.5e-12 * 150) + 1 / (1j * omega * 1.5e-12))
    series(("b", "out3"), 400)
    add(("c", "d", "out1"), three_port())
    for ends, code in ((("b", "d"), codes[0]), (("a", "out2"), codes[2])):
        series(ends, 1 / np.array([Varactor(frequency_hz=1e9).admittance(code, hz) for hz in HZ]))
    for place, pin in enumerate(("out2", "out3", "ground")):
        series(("d", pin), 1 / ((codes[1] * 3 // 4096 == place) / 2 + 1j * omega * 0.1e-12))
    return skrf.circuit.Circuit(list(nodes.values())).network.s


@pytest.mark.parametrize("codes", [[0, 0, 4095], [900, 2000, 30], [4000, 4095, 700]])
def test_scikit_rf_gives_the_same_network_and_so_does_the_twin(codes):
    board, codes = NetlistBoard(mixed()), np.array(codes)
    s = board.to_network(codes, HZ).s
    assert relative(s, by_scikit_rf(codes)) < 1e-7
    assert relative(s, s.swapaxes(1, 2)) > 0.1
    twin = Twin(Design(board, CHANNEL.statistics), CHANNEL)
    twin.boards["main"].store(0, codes)
    twin.boards["main"].select(0)
    assert relative(twin.analyzers["main"].measure(HZ[2]).s[0], s[2]) < 1e-9


@needs_ngspice
def test_ngspice_confirms_what_compile_writes():
    net = mixed()
    net.line("out1", None, 30)
    net.line("out2", "ground", 60, 80)
    compiled = compile_matrix(gaussian(1, 3, 2), NetlistBoard(net, port_lines=(0, 10, 20, 0, 100)))
    assert relative(ngspice_s(compiled.save("out")[2].read_text(), 5, 1e9), compiled.scattering) < 1e-6


def shifters(inputs=2, outputs=3):
    """Each path has a line of one of four lengths, between two switches on one code."""
    net = Netlist(inputs, outputs)
    for path in itertools.product(net.inputs, net.outputs):
        ends = [[(path, side, place) for place in range(4)] for side in range(2)]
        net.line(path[0], (path, "in"), 90, 90)
        net.line((path, "out"), path[1], 90, 90)
        net.switch((path, "out"), ends[1], off_f=5e-14, control=net.switch((path, "in"), ends[0], off_f=5e-14))
        for place, pair in enumerate(zip(*ends, strict=True)):
            net.line(*pair, 40 + 85 * place)
    return net


def test_the_search_comes_near_an_exhaustive_one():
    board, ratios = NetlistBoard(shifters(1, 4)), []
    every = np.array([board.scattering(np.array(own))[1:, 0] for own in np.ndindex(4, 4, 4, 4)])
    for seed in range(8):
        target = gaussian(seed, 4, 1) / np.linalg.norm(gaussian(seed, 4, 1))
        errors = 1 - np.abs(every.conj() @ target[:, 0]) ** 2 / (np.abs(every) ** 2).sum(axis=1)
        ratios.append(np.mean(errors < 10 ** (compile_matrix(target, board).error_db / 10) - 1e-9))
    assert np.mean(ratios) < 0.01


def two_layers(setup, topology):
    net = Netlist(topology.inputs, topology.outputs, setup.system.frequency_hz)
    hidden = range(2 * topology.inputs)
    for first, second in itertools.product((*net.inputs, *net.outputs, "ground"), (*hidden, "ground")):
        if first != second:
            net.cell(first, second, Varactor())
    return net


class TestTwoLayers(BoardKindTests):
    keys = {"board.cell": two_layers}  # noqa: RUF012
    architectures = ("single",)


def test_the_example_is_short_and_calibrates(capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    code = (path := ROOT / "examples/gallery/netlist_board.py").read_text().rpartition('"""')[2]
    assert len(code.splitlines()) < 40
    assert runpy.run_path(str(path))["calibration"].boards["main"].accuracy_db > 50
    assert "Sum rate" in capsys.readouterr().out


def test_pilots_pass_a_one_way_board_backwards():
    design = Design(mixed(), CHANNEL.statistics, transmit_dbm=-15, pilot_snr_db=80)
    assert BaseStation(design, Twin(design, CHANNEL)).run(3).nmse_db < -40


ERRORS = HiddenErrors(
    cell_spread=0.03, etching_error=0.03, line_phase_deg=360, line_loss_db=0.5, connector_return_loss_db=25,
    dac_gain_error=0.01, analyzer_noise_db=-70,
)  # fmt: skip


def truth_db(model, twin, offset_hz=0.0):
    codes = np.random.default_rng(9).integers(model.encoding.max_code + 1, size=len(model.topology.pairs))
    twin.boards["main"].store(0, codes)
    twin.boards["main"].select(0)
    return -20 * np.log10(
        relative(model.scattering_at(codes, offset_hz), twin.analyzers["main"].measure(1e9 + offset_hz).s[0])
    )


@pytest.mark.parametrize(("net", "stuck"), [(mixed, []), (mixed, [(3, 3)]), (shifters, [(2, 2), (5, 5)])])
@pytest.mark.usefixtures("blank_figures")
def test_calibration_names_stuck_parts_and_its_file_serves_a_run(net, stuck):
    design = Design(net(), CHANNEL.statistics, **LEVELS)
    twin = Twin(design, CHANNEL, errors=ERRORS.replace(stuck_cells=stuck or 0))
    calibrate(design, twin, chains=False).save("b.cal")
    board = load_calibration("b.cal").boards["main"]
    assert [fault.cells[0] for fault in board.faults] == stuck
    assert truth_db(board.model, twin) > 40 > 10 > truth_db(design.models["main"], twin)
    assert not check_drift(design, twin, "b.cal").drifted
    result = BaseStation(design.replace(calibration="b.cal"), twin).run(2, out="r.milac")
    assert result.nmse_db < -12
    with open_run("r.milac") as run:
        assert relative(run.networks()["main"].s[0], board.model.scattering(run[-1].configuration)) < 1e-12
        write_report(run, "r.html")
    with pytest.raises(InputError, match=r"another (netlist|design)"):
        Design(mixed(extra_f=1e-13), CHANNEL.statistics, calibration="b.cal")


def test_a_calibration_holds_across_its_band():
    design = Design(mixed(reciprocal=True), CHANNEL.statistics, subcarriers=4, symbol_rate_hz=2e7, **LEVELS)
    twin = Twin(design, CHANNEL, errors=ERRORS)
    calibrated = design.replace(calibration=calibrate(design, twin, chains=False))
    assert truth_db(calibrated.models["main"], twin, 9e6) > 35
    assert BaseStation(calibrated, twin).run(2).nmse_db < -15


def test_a_part_that_the_drawing_lacks_shows_in_the_accuracy():
    drawn, made = (Design(mixed(extra_f=own), CHANNEL.statistics) for own in (0, 2e-12))
    with pytest.raises(CheckError, match="parts or couplings that its design lacks"):
        calibrate(drawn, Twin(made, CHANNEL), chains=False)


def with_switches(setup, topology):
    net = shifters(topology.inputs, topology.outputs)
    net.cell("in1", "ground", SwitchedCapacitor())
    return net


@pytest.mark.parametrize("cell", [two_layers, with_switches])
def test_it_runs_and_conforms_on_the_virtual_lab(cell):
    keys = {"board.cell": cell, "system.antennas": 3, "training.snr_db": 40}
    with virtual_lab(load_setup("desk", keys)) as (lab, bench):
        rate = BaseStation(lab.setup, bench).run(2).sum_rate
        assert {own.outcome for own in conform(lab.setup, bench, examples=2, only=["B1", "B7", "B8"])} == {"passed"}
    assert rate == pytest.approx(run_setup(load_setup("desk", keys), blocks=2).sum_rate, rel=0.05)


def test_the_search_follows_a_band():
    keys = band(8, 4e7) | {"training.estimator": "perfect"}
    own, digital = (
        run_setup(load_setup("desk", keys | more), blocks=2)
        for more in ({"board.cell": two_layers}, {"training.scheme": "digital"})
    )
    assert own.sum_rate > 0.85 * digital.sum_rate


def test_a_lone_switch_has_the_intercept_point_that_it_was_given():
    net = Netlist(1, 1)
    net.switch("in1", ["out1", None], 3, 0, iip3_dbm=60)
    model, volts = NetlistBoard(net).model, np.sqrt(2 * 50 * 1e-3 * 10 ** (20 / 10))
    times = np.arange(16) / 16
    tones = volts * (np.exp(2j * np.pi * 2 * times) + np.exp(2j * np.pi * 3 * times))
    spectrum = np.fft.fft(model.distortion(np.array([0]))(np.array([tones, 0 * tones]))[1]) / 16
    assert 20 * np.log10(abs(spectrum[1]) / (volts * 100 / 103)) == pytest.approx(-2 * (60 - 20), abs=0.01)
    assert (spectrum[2] / volts).real < 0


def test_memory_and_work_grow_in_step_with_the_parts():
    found = []
    for count in (50, 500, 2000):
        tracemalloc.start()
        net = Netlist([0], [count])
        for node in range(count):
            net.line(node, node + 1, 10)
            net.cell(node + 1, "ground", Varactor(bits=4))
        found.append([NetlistBoard(net).model.solve_operations, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    assert np.all(np.divide(found[2], found[1]) < 5)


def resonant(net):
    for node in "xy":
        net.inductor("a", node, 1e-8)
        net.capacitor(node, "ground", 1 / ((2e9 * np.pi) ** 2 * 1e-8))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.capacitor("a", "otu1", 1e-12), "node 'otu1' floats: only one part"),
        (lambda net: [net.resistor("x", end, 5) for end in ("ground", "ground")], "node 'x' floats: no part leads"),
        (resonant, "singular at 1e.09 Hz.* 'x', 'y'"),
        (lambda net: net.resistor("a", "a", 5), "both its ends on the node 'a'"),
        (lambda net: net.resistor("a", "b", 0), "ohm must be finite and above 0"),
        (lambda net: net.inductor("a", "b", "3n"), "henry must be a number"),
        (lambda net: net.capacitor("a", ["b"], 1e-12), "a node's name must be"),
        (lambda net: net.line("a", "b", float("nan")), "degrees must be finite"),
        (lambda net: net.network(["a", "b"], three_port()), "has 3 ports"),
        (lambda net: net.network(["a", "b", "c"], three_port()["1.1GHz"]), "leaves out 1e.09 Hz"),
        (lambda net: net.switch("a", ["b"]), "two or more nodes"),
        (lambda net: net.switch("a", ["b", "c"], control=1), "control 1 sets a switch of another kind"),
        (lambda net: net.cell("a", "b", Varactor), "not the class Varactor itself"),
        (lambda net: Netlist(["a"], ["a"]), "a name of its own"),
    ],
)
def test_a_faulty_netlist_is_refused_by_name(change, message):
    net = mixed()
    with pytest.raises(InputError, match=message):  # noqa: PT012
        change(net)
        NetlistBoard(net)


def test_an_unused_port_is_refused_and_later_parts_do_not_count():
    net = Netlist(1, ["left", "right"])
    net.cell("in1", "left", Varactor())
    net.resistor("right", "ground", 50)
    with pytest.raises(InputError, match="the port 'right' is unused"):
        NetlistBoard(net)
    net.cell("in1", "right", Varactor())
    board = NetlistBoard(net)
    net.cell("left", "right", Varactor())
    assert len(board.replace(settling_s=0).encoding.safe()) == 2


@needs_ngspice
def test_no_name_of_a_node_reaches_spice():
    net = Netlist(["a b\n.end"], [("x", 1)])
    net.cell("a b\n.end", ("x", 1), Varactor())
    model, codes = NetlistBoard(net).model, np.array([5])
    assert (
        relative(ngspice_s(subcircuit(model.topology, 1e9, model.elements(codes)), 2, 1e9), model.scattering(codes))
        < 1e-9
    )
