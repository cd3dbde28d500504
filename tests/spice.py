"""Boards that ngspice alone solves. Nothing here uses the package."""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def simulated(lines, analysis, probes):
    """A row for the analysis's time or frequency, and then one for each probe, or two if it is complex."""
    control = [".control", analysis, "set wr_singlescale", f"wrdata out.txt {' '.join(probes)}", "quit", ".endc"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bench.cir").write_text("\n".join([*lines, *control, ".end", ""]))
        subprocess.run(["ngspice", "-b", "bench.cir"], cwd=folder, capture_output=True, check=True)
        return np.loadtxt(Path(folder, "out.txt"), ndmin=2).T


def etched_board(seed, ports, plan_file, degrees, frequency_hz=9e8):
    """A crossbar in one state of an offline plan, unlike the twin's: fed at the far ends, of 65 Ω, and coupled."""
    rng, omega = np.random.default_rng(seed), 2 * np.pi * frequency_hz
    lines, delay = [".subckt milac " + " ".join(f"p{n}" for n in range(1, ports + 1))], degrees / 360 / frequency_hz
    for n in range(1, ports + 1):
        lines += [f"Tf{n} p{n} 0 t{n}_{ports} 0 Z0=46 TD={rng.uniform(0.05, 1)}n"]
        lines += [f"Lr{n} t{n}_{n} r{n} {65 / delay / omega**2}", f"Rr{n} r{n} 0 1"]
        for k in range(1, ports):
            lines += [f"T{n}_{k} t{n}_{k} 0 m{n}_{k} 0 Z0={65 * rng.uniform(0.95, 1.05)} TD={delay / (ports - 1)}"]
            lines += [f"Rt{n}_{k} m{n}_{k} t{n}_{k + 1} 0.08", f"Cc{n}_{k} t{n}_{k} t{n % ports + 1}_{k} 10f"]
    for row, column, _, bias_v in np.loadtxt(plan_file, delimiter=",", skiprows=1):
        name, a, b = f"{row:.0f}_{column:.0f}", f"t{row:.0f}_{column:.0f}", f"t{column:.0f}_{row:.0f}"
        b, (size, beside, knee) = "0" if row == column else b, 1 + 0.03 * rng.standard_normal(3)
        capacitance = size * 2.37e-12 / (1 + bias_v / 0.77) ** (0.5 * knee) + 0.29e-12
        lines += [f"Rv{name} {a} u{name} 0.8", f"Lv{name} u{name} v{name} 1n", f"Cv{name} v{name} {b} {capacitance}"]
        lines += [f"Rl{name} {a} w{name} 1.5", f"Ll{name} w{name} {b} {16.4e-9 * beside}"]
    return "\n".join([*lines, ".ends"])


def with_real_diodes(subcircuit, biases_v):
    """Each SMV1405 of an exported netlist as a biased SPICE diode. Each short line becomes one π section."""
    biases = iter(biases_v)

    def diode(found):
        name, cathode, anode = found.groups()
        bias = f"Vb{name} k{name} {cathode} {next(biases)}"
        return f"{bias}\nD{name} {anode} k{name} smv"

    def line(found):
        name, start, end, resistance, inductance, capacitance = *found.groups()[:3], *map(float, found.groups()[3:])
        ends = f"Ca{name}_ {start} 0 {capacitance / 2}\nCb{name}_ {end} 0 {capacitance / 2}"
        return f"Lo{name} {start} m{name} {inductance}\nRo{name} m{name} {end} {resistance}\n{ends}"

    text = re.sub(r"(?m)^C((?:c\d+|\d+_\d+)a) (\S+) (\S+) \S+$", diode, subcircuit)
    text = re.sub(r"(?m)^O(\d+) (\S+) 0 (\S+) 0 .*\n.model \S+ ltra r=(\S+) l=(\S+) g=0 c=(\S+) .*$", line, text)
    return text + ".model smv d(cjo=2.37p vj=0.77 m=0.5 is=1e-20)\n"


def transient_outputs(subcircuit, ports, frequency_hz, incident_v, cycles=70):
    """The steady waves that leave the outputs, for each column of incident peak volts at the inputs."""
    lines, nodes, period = ["bench", subcircuit], [], 1 / frequency_hz
    for copy, waves in enumerate(incident_v.T):
        pins = [f"c{copy}p{port}" for port in range(ports)]
        lines += [f"X{copy} {' '.join(pins)} milac", *(f"R{pin} {pin} 0 50" for pin in pins)]
        for pin, wave in zip(pins, waves, strict=False):
            carrier = f"{abs(wave) / 25}*cos({2 * np.pi * frequency_hz}*time+({np.angle(wave)}))"
            lines.append(f"B{pin} 0 {pin} I={carrier}*min(1,time/{10 * period})")
        nodes += [f"v({pin})" for pin in pins[len(waves) :]]
    analysis = f"tran {period / 128} {cycles * period} {(cycles - 8) * period} {period / 128}\nlinearize"
    time, *volts = simulated([*lines, ".options reltol=1e-6"], analysis, nodes)[:, -512:]
    return (2 * np.array(volts) @ np.exp(-2j * np.pi * frequency_hz * time) / 512).reshape(incident_v.shape[1], -1).T
