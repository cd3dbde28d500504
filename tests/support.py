"""Helpers for the tests. The references here use none of the package's own mathematics."""

import contextlib
import ctypes.util
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import strategies as st
from typer.testing import CliRunner

from milac_hw import BaseStation, load_setup, open_bench
from milac_hw.calibration import calibrate
from milac_hw.cli._app import app
from milac_hw.radio import Channel
from milac_hw.simulator import emulate

ROOT = Path(__file__).parent.parent
MILAC = (sys.executable, "-m", "milac_hw")
needs_ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
needs_libiio = pytest.mark.skipif(
    not ctypes.util.find_library("iio"), reason="libiio is not installed: apt install libiio0"
)
seeds = st.integers(0, 2**32 - 1)
scales = st.floats(-12, 3).map(lambda exponent: 10**exponent)


def gaussian(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def orthonormal(seed, rows, columns):
    return np.linalg.qr(gaussian(seed, rows, columns))[0]


def relative(actual, expected):
    return np.linalg.norm(np.asarray(actual) - expected) / np.linalg.norm(expected)


def from_pairs(pairs):
    return np.array(pairs) @ [1, 1j]


def dense_s(cells):
    """S of a matrix of cell values, from the definitions in the paper."""
    y = -np.array(cells, complex)
    np.fill_diagonal(y, np.sum(cells, axis=0))
    return 2 * np.linalg.inv(50 * y + np.eye(len(y))) - np.eye(len(y))


def digital_rzf(channel, regularisation):
    conjugate = channel.conj()
    return conjugate @ np.linalg.inv(channel.T @ conjugate + regularisation * np.eye(channel.shape[1]))


def run_blocks(setup, blocks=1, seed=1, **keys):
    """A station and its blocks. A key is written as section__name."""
    setup = load_setup(setup, {name.replace("__", "."): value for name, value in keys.items()})
    with open_bench(setup, seed) as bench:
        station = BaseStation(setup, bench)
        return station, [station.run_block() for _ in range(blocks)]


def milac(*arguments, status=0, answers=None, process=False):
    """With `process`, it runs in an interpreter of its own, which has imported nothing yet."""
    if process:
        done = subprocess.run([*MILAC, *map(str, arguments)], capture_output=True, text=True, check=False)
        assert done.returncode == status, done.stderr
        return done
    result = CliRunner().invoke(app, [str(argument) for argument in arguments], answers, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def milac_json(*arguments, status=0):
    return json.loads(milac(*arguments, "--json", status=status).stdout)


def ngspice_s(subcircuit, ports, frequency_hz):
    """S of the subcircuit `milac`: one copy per port, driven there by 2 V behind 50 Ω."""
    lines, nodes = ["bench", subcircuit], []
    for driven in range(ports):
        pins = [f"d{driven}p{port}" for port in range(ports)]
        lines += [f"X{driven} {' '.join(pins)} milac", f"I{driven} 0 {pins[driven]} dc 0 ac 0.04"]
        lines += [f"R{pin} {pin} 0 50" for pin in pins]
        nodes += pins
    lines += [".control", "set numdgt=16", f"ac lin 1 {frequency_hz} {frequency_hz}"]
    lines += [f"print v({node})" for node in nodes] + ["quit", ".endc", ".end"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bench.cir").write_text("\n".join(lines) + "\n")
        done = subprocess.run(["ngspice", "-b", "bench.cir"], cwd=folder, capture_output=True, text=True, check=True)
    printed = dict(line.split(" = ") for line in done.stdout.splitlines() if line.startswith("v("))
    voltages = [complex(*map(float, printed[f"v({node})"].split(","))) for node in nodes]
    return np.reshape(voltages, (ports, ports)).T - np.eye(ports)


def write_network(path, s, frequencies_hz=(1e9,)):
    """A Touchstone file written by scikit-rf."""
    import skrf

    s = np.broadcast_to(s, (len(frequencies_hz), *np.shape(s)[-2:]))
    frequency = skrf.Frequency.from_f(frequencies_hz, unit="Hz")
    skrf.Network(frequency=frequency, s=s, z0=50).write_touchstone(str(Path(path).with_suffix("")))
    return str(path)


def write_cell_table(path, max_code=4095):
    """A cell that follows no varactor's law: an S-shaped susceptance, and a hump of loss."""
    codes = np.unique(np.rint(np.linspace(0, max_code, 65)))
    x = 2 * codes / max_code - 1
    columns = [codes, 2.5e-4 + 2e-4 * np.exp(-4 * (x - 0.2) ** 2), 6e-3 * np.tanh(1.6 * x) + 4e-4 * np.sin(3 * x)]
    np.savetxt(path, np.transpose(columns), delimiter=",", header="code,conductance,susceptance", comments="")
    return str(path)


@contextlib.contextmanager
def virtual_lab(name, *keys, seed=1, **options):
    """A virtual lab, and a bench of drivers connected to it."""
    with emulate(load_setup(name, keys), seed, **options) as lab, open_bench(lab.setup, seed) as bench:
        yield lab, bench


@contextlib.contextmanager
def served_lab(*arguments):
    """`milac emulate` in a process of its own. It writes lab.toml."""
    Path("lab.toml").unlink(missing_ok=True)
    with subprocess.Popen(
        [*MILAC, "emulate", *arguments, "--write-setup", "lab.toml"], stdout=subprocess.PIPE
    ) as server:
        try:
            assert server.stdout.readline()
            yield server
        finally:
            server.terminate()


def spice_board(seed, ports, plan_file):
    """The subcircuit of a `bench` board in one state of an offline plan, with errors like bench-imperfect's.

    Each port has an attenuator and a line of its own, which ngspice models, not the twin.
    """
    rng, lines = np.random.default_rng(seed), [".subckt milac " + " ".join(f"p{n}" for n in range(1, ports + 1))]
    for n in range(1, ports + 1):
        k = 10 ** (rng.uniform(0.1, 1) / 20)
        arm, leg = 50 * (k - 1) / (k + 1), 100 * k / (k * k - 1)
        lines += [f"Ra{n} p{n} m{n} {arm}", f"Rb{n} m{n} t{n} {arm}", f"Rc{n} m{n} 0 {leg}"]
        lines += [f"T{n} t{n} 0 c{n} 0 Z0=50 TD={rng.uniform(0.01, 1)}n"]
    for row, column, _, bias_v in np.loadtxt(plan_file, delimiter=",", skiprows=1):
        name, a, b = f"{row:.0f}_{column:.0f}", f"c{row:.0f}", "0" if row == column else f"c{column:.0f}"
        tuned, beside, gain, offset, stray = rng.standard_normal(5)
        volts, inductance = bias_v * (1 + 0.01 * gain) + 0.1 * offset, 13.3e-9 * (1 + 0.05 * beside)
        capacitance = (2.37e-12 / np.sqrt(1 + volts / 0.77) + 0.29e-12) * (1 + 0.05 * tuned)
        lines += [f"Rv{name} {a} u{name} 0.8", f"Lv{name} u{name} v{name} 0.7n", f"Cv{name} v{name} {b} {capacitance}"]
        lines += [
            f"Rl{name} {a} w{name} 1.39",
            f"Ll{name} w{name} {b} {inductance}",
            f"Cs{name} {a} {b} {16e-15 * abs(stray)}",
        ]
    return "\n".join([*lines, ".ends"])


def measure_with_ngspice(seed, ports, plan_files):
    """Write each state's Touchstone file beside its plan, with noise at −80 dB."""
    for number, path in enumerate(map(Path, plan_files)):
        s = ngspice_s(spice_board(seed, ports, path), ports, 1e9) + 1e-4 * gaussian([seed, number], ports, ports)
        write_network(path.with_suffix(f".s{ports}p"), s)


def make_one_path(bench):
    """From now on, the two-port analyzer gives no S12 and S22."""
    analyzer = bench.analyzers["main"]
    both_paths = analyzer.measure

    def measure(*given):
        network = both_paths(*given)
        network.s = network.s * [1, 0]
        return network

    analyzer.measure = measure


def calibrated(setup, seed=1, **options):
    with open_bench(setup, seed) as bench:
        return calibrate(setup, bench, **options)


def measured(setup, seed, states, block=0):
    with open_bench(load_setup(setup, {"twin.analyzer_noise_db": None}), seed) as bench:
        bench.channel_emulator.set_block(block)
        for codes in states:
            bench.boards["main"].store(0, codes)
            bench.boards["main"].select(0)
            yield bench.analyzers["main"].measure(setup.system.frequency_hz).s[0]


def true_accuracy_db(calibration, setup, seed=1, block=0):
    """Against the noiseless twin, on codes that the calibration had no part in choosing."""
    model = calibration.boards["main"].model
    # Low codes are favoured, as in synthesis. Uniform ones make a board that reflects, and is easy to predict.
    shares = np.random.default_rng(99).random((10, len(model.topology.pairs))) ** 3
    states = np.rint(shares * model.curves.max_code).astype(int)
    return -20 * np.log10(relative(model.scattering(states), np.array([*measured(setup, seed, states, block)])))


def bare_network(seed, ports):
    """S of some reciprocal network with a little loss."""
    unitary = orthonormal(seed, ports, ports)
    return 0.98 * unitary @ unitary.T


def digital_rate(truth, known, snr=1.0, noise_w=1e-11, transmit_w=1.0, seed=0):
    """The mean sum rate on `truth` (N, M, K) of MMSE and R-ZF, with each user's covariance taken from `known`."""
    estimates, (_, antennas, users) = np.empty_like(truth, complex), truth.shape
    for user in range(users):
        covariance = known[:, :, user].T @ known[:, :, user].conj() / len(known)
        variance = covariance.trace().real / antennas / snr
        heard = truth[:, :, user] + np.sqrt(variance) * gaussian([seed, user], len(truth), antennas)
        estimates[:, :, user] = heard @ np.linalg.solve(covariance + variance * np.eye(antennas), covariance).T
    rates = []
    for channel, estimate in zip(truth, estimates, strict=True):
        weights = digital_rzf(estimate, noise_w * users / transmit_w)
        heard = np.abs(channel.T @ weights) ** 2 * transmit_w / np.linalg.norm(weights) ** 2
        rates.append(np.log2(1 + heard.diagonal() / (heard.sum(axis=1) - heard.diagonal() + noise_w)).sum())
    return np.mean(rates)


def heard(bench, direction, burst, level_w=1.0):
    """The samples that one end of the bench receives when the other sends this burst."""
    source, receiver = (getattr(bench, f"{direction}_{end}") for end in ("source", "receiver"))
    source.load(burst)
    receiver.arm(burst.shape[1], level_w)
    source.fire()
    return receiver.fetch().symbols


def band(subcarriers, width_hz, spread_s=2e-8):
    return {"system.subcarriers": subcarriers, "system.symbol_rate_hz": width_hz, "channel.delay_spread_s": spread_s}


def ofdm_samples(symbols, prefix, delay=0.0):
    """Symbols (N, channels, n) as sums of tones, each held for N + prefix samples, and seen `delay` samples late."""
    count, _, length = symbols.shape
    times = np.arange(length * (count + prefix)) - delay
    places = np.floor((times + 0.5) / (count + prefix)).astype(int)
    tones = np.exp(
        2j * np.pi * np.outer(np.arange(count) - count // 2, times - places * (count + prefix) - prefix) / count
    )
    return np.einsum("nt,nct->ct", tones * (places >= 0), symbols[..., places]) / np.sqrt(count)


def ofdm_symbols(samples, count, prefix):
    """The inverse of `ofdm_samples`."""
    tones = np.exp(-2j * np.pi * np.outer(np.arange(count) - count // 2, np.arange(count)) / count) / np.sqrt(count)
    return np.einsum("nt,cst->ncs", tones, samples.reshape(len(samples), -1, count + prefix)[..., prefix:])


class Paths(Channel):
    """A path for each of these delays, which are given in samples."""

    def __init__(self, delays, subcarriers, rate_hz=1e6, shape=(4, 2), amplitude=2e-5):
        self.delays, self.rate_hz, self.shape, self.amplitude = np.array(delays), rate_hz, shape, amplitude
        self.turns = np.outer(self.delays, np.arange(subcarriers) - subcarriers // 2) / subcarriers

    def gains(self, block):
        return self.amplitude * gaussian(block, len(self.delays), *self.shape)

    def parts(self, block):
        return np.exp(-2j * np.pi * self.turns)[..., None, None] * self.gains(block)[:, None]

    def at(self, block):
        return self.parts(block).sum(axis=0)

    def echoes(self, block, delay_s, after_s):
        return [path for path in zip(self.delays / self.rate_hz, self.parts(block), strict=True) if path[0] > after_s]


def smv1405_ohm(bias_v, frequency_hz, lead_h=0.7e-9):
    """The maker's circuit: CP lies across RS and the junction together."""
    s = 2j * np.pi * frequency_hz
    return s * lead_h + 1 / (s * 0.29e-12 + 1 / (0.8 + np.sqrt(1 + bias_v / 0.77) / (s * 2.37e-12)))
