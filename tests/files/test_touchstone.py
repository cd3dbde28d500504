from pathlib import Path

import numpy as np
import pytest
import skrf
from hypothesis import given, settings
from hypothesis import strategies as st
from skrf.io.touchstone import Touchstone as TheirTouchstone

from milac_hw import InputError
from milac_hw.files import Touchstone, read_touchstone
from support import ROOT, from_pairs, gaussian, milac, milac_json, relative, seeds

PUBLIC = ROOT.parent / "shared" / "touchstone"
needs_public_files = pytest.mark.skipif(not PUBLIC.is_dir(), reason="the public Touchstone files are absent")
UNITS = {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def s_at_50(z):
    return (z - 50 * np.eye(z.shape[-1])) @ np.linalg.inv(z + 50 * np.eye(z.shape[-1]))


def pair(value, form):
    if form == "RI":
        return f"{value.real} {value.imag}"
    return f"{abs(value) if form == 'MA' else 20 * np.log10(abs(value))} {np.angle(value, deg=True)}"


@settings(max_examples=150)
@given(
    seed=seeds,
    ports=st.integers(1, 5),
    version=st.sampled_from([1, 2]),
    unit=st.sampled_from(list(UNITS)),
    parameter=st.sampled_from("SYZ"),
    form=st.sampled_from(["RI", "MA", "DB"]),
    ohms=st.sampled_from([50, 75, 1]),
    case=st.sampled_from([str, str.upper, str.lower]),
)
def test_every_way_to_write_one_network(seed, ports, version, unit, parameter, form, ohms, case):
    z, eye = 30 * gaussian(seed, 2, ports, ports) + 100 * np.eye(ports), np.eye(ports)
    scale = ohms if version == 1 else 1
    data = {"S": (z - ohms * eye) @ np.linalg.inv(z + ohms * eye), "Z": z / scale, "Y": np.linalg.inv(z) * scale}
    lines = [f"# {unit} {parameter} {form} R {ohms}"]
    if version == 2:
        lines = ["[Version] 2.0", *lines, f"[Number of Ports] {ports}", *["[Two-Port Data Order] 21_12"] * (ports == 2)]
        lines += ["[Number of Frequencies] 2", "[Network Data]"]
    for frequency, matrix in zip((1e9, 2e9), data[parameter], strict=True):
        rows = [matrix.T.ravel()] if ports == 2 else matrix
        rows = [
            " ".join(pair(value, form) for value in row[at : at + 4]) for row in rows for at in range(0, len(row), 4)
        ]
        lines.append(f"{frequency / UNITS[unit]} " + " ! a remark\n".join(rows))
    path = Path(case(f"n.s{ports}p" if version == 1 else "n.ts"))
    path.write_text(case("\n".join(lines + ["[End]"] * (version == 2))))
    found = read_touchstone(path)
    assert found.frequency_hz == pytest.approx([1e9, 2e9])
    assert relative(found.s, s_at_50(z)) < 1e-10


def test_a_normalised_admittance_of_one_is_matched():
    Path("y.s1p").write_text("# GHz Y RI R 50\n1 1 0\n")
    assert milac_json("inspect", "y.s1p") == {"kind": "touchstone", "frequency_hz": [1e9], "s": [[[[0, 0]]]]}


def test_frequencies_are_interpolated_but_never_extrapolated():
    Path("a.s1p").write_text("# GHz S RI R 50\n1 0.2 0\n2 0.4 0\n")
    assert from_pairs(milac_json("inspect", "a.s1p", "--frequency-hz", 1.25e9)["s"]) == pytest.approx(0.25)
    assert "leaves out 2.1e+09 Hz" in milac("inspect", "a.s1p", "--frequency-hz", 2.1e9, status=2).stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0 0 0 0 0 0 0 0", "no option line"),
        ("# GHz S XY\n1 0 0 0 0 0 0 0 0", "not understood at 'xy'"),
        ("# GHz S RI\n1 0 0 0 0 0 0 0 0\n2 0 0 0", "cut short"),
        ("# GHz S RI\n1 0 nan 0 0 0 0 0 0", "NaN"),
        ("# GHz S RI\n2 0 0 0 0 0 0 0 0\n1 0 0 0 0 0 0 0 0", "do not ascend"),
        ("# GHz S RI\n1 0 0 9.91E37 0 0 0 0 0", "marker for no value"),
        ("# GHz S DB\n1 0 0 -9.9E37 0 0 0 0 0", "marker for no value"),
        ("# GHz S DB\n1 0 0 759.92 0 0 0 0 0", "marker for no value"),
        ("# GHz S RI\n1 0 0\n2 0 0\n3 0 0", "3 columns, but a 2-port has 9"),
        ("# GHz S RI\n1 0 0 0 0 0 0 0\n2 0 0 0 0 0 0 0 0", "line 3: the 9 numbers on it run past"),
        ("# GHz S RI\n1 0 0 0 0 0 0 0 0\n1 1 0 0 0 0 0 0 0", "repeated with other values"),
        ("# GHz S RI R 50 60 70\n1 0 0 0 0 0 0 0 0", "3 resistances for 2 ports"),
        ("! Sdd11 Scd11 Sdc11 Scc11\n# GHz S RI\n1 0 0 0 0 0 0 0 0", "mixed-mode"),
        ("!CSV A.01.01\nBEGIN CH1_DATA\n", "analyzer's CSV export"),
        ("[Version] 3.0\n# GHz S RI\n", "Touchstone version 3.0"),
        ("[Version] 2.0\n# GHz S RI\n[Number of Ports] 2\n[Reference] 50", "1 impedances for 2 ports"),
        ("[Version] 2.0\n# GHz S RI\n[Number of Ports] 900000\n", "too short for 900000 ports"),
        ("[Version] 2.0\n# GHz S RI\n[Number of Frequencies] 2\n[Network Data]\n1 0 0 0 0 0 0 0 0", "1 of 2 freq"),
    ],
)
def test_a_bad_file_names_its_cause(text, message):
    Path("a.s2p").write_text(text)
    with pytest.raises(InputError, match=message):
        read_touchstone("a.s2p")


@pytest.mark.parametrize(
    "text",
    [
        "# MHz S MA R 50,0\n1000,0 0,5 90,0 0 0 0 0 0,25 180",
        "#MHz S MA R50\n1000, 0.5, 90, 0, 0, 0, 0, 0.25, 180",
        "# MHz S MA R 50 Ohm\n1000,0.5,90,0,0,0,0,0.25,180",
        "# MHz S DB\n1.0D3\t-6.0206\t90\t-inf\t0\t-inf\t0\t\u221212.0412\t180",
        "# GHz S RI\n1 0 0.501 0 0 0 0 -0.25 0\n1 0 0.499 0 0 0 0 -0.25 0",
        "# GHz S RI\n1 0 0.5 0 0\n0 0 -0.25 0\n! noise\n1 0.7 0.6 69 0.4\n2 0.8 0.5 70 0.4",
    ],
)
def test_the_liberties_that_analyzers_take(text):
    Path("a.s2p").write_text(text, encoding="utf-8")
    found = read_touchstone("a.s2p")
    assert found.frequency_hz.tolist() == [1e9]
    assert found.s[0] == pytest.approx(np.diag([0.5j, -0.25]), abs=1e-6)


@pytest.mark.parametrize(
    ("option", "comment"),
    [("R 25 100", ""), ("R", "! Port Impedance 25 0\n! 100 0"), ("", "! Port Impedance25 0 100 0")],
)
def test_a_wire_between_two_references_is_a_wire(option, comment):
    Path("a.s2p").write_text(f"# GHz S RI {option}\n1 0.6 0 0.8 0 0.8 0 -0.6 0\n{comment}")
    assert read_touchstone("a.s2p").s[0] == pytest.approx(np.array([[0, 1], [1, 0]]))


def behind_cables(frequency_hz, delays_s):
    """A lossless 3-port."""
    lines = np.exp(-2j * np.pi * np.multiply.outer(frequency_hz, delays_s))
    return np.linalg.qr(gaussian(3, 3, 3))[0] * lines[..., :, None] * lines[..., None, :]


@pytest.mark.parametrize("known", [np.linspace(0.5e9, 2e9, 16), np.geomspace(0.9e9, 1.5e9, 9)])
@pytest.mark.parametrize("wanted", [0.93e9, 1.25e9, 1.47e9])
def test_delay_is_removed_before_interpolating(known, wanted):
    delays = np.array([0.2e-9, 0.9e-9, 1.5e-9])
    found = Touchstone(known, behind_cables(known, delays)).at(wanted)
    assert relative(found, behind_cables(wanted, delays)) < 1e-9


@pytest.mark.parametrize("turn_deg", [130, 180, 270, 320])
def test_a_sweep_that_may_hide_a_turn_is_refused_between_its_points(turn_deg):
    known = np.linspace(0.5e9, 2e9, 16)
    data = Touchstone(known, behind_cables(known, np.full(3, turn_deg / 720 / 1e8)))
    assert np.array_equal(data.at(1e9), data.s[5])
    with pytest.raises(InputError, match=r"too coarse .* step of 1e\+08 Hz"):
        data.at(1.05e9)


def test_a_resonance_must_be_resolved_and_noise_is_no_reason_to_refuse():
    def notch(frequency_hz):
        detuning = 1j * (frequency_hz - 1e9) / 20e6
        return np.asarray(detuning / (1 + detuning))[..., None, None]

    fine, coarse = np.linspace(0.9e9, 1.1e9, 100), np.linspace(0.9e9, 1.1e9, 6)
    for wanted in np.array([1e9, 1.013e9]):
        assert Touchstone(fine, notch(fine)).at(wanted) == pytest.approx(notch(wanted), abs=2e-4)
        noisy = Touchstone(fine, notch(fine) + 2e-3 * gaussian(1, 100, 1, 1))
        assert noisy.at(wanted) == pytest.approx(notch(wanted), abs=6e-3)
        with pytest.raises(InputError, match="too coarse"):
            Touchstone(coarse, notch(coarse)).at(wanted)


@needs_public_files
def test_the_public_files_agree_with_scikit_rf():
    paths = [path for path in PUBLIC.iterdir() if path.suffix != ".md"]
    assert len(paths) > 10
    for path in paths:
        network, found = TheirTouchstone(str(path)), read_touchstone(path)
        assert found.frequency_hz == pytest.approx(network.f)
        expected = skrf.network.renormalize_s(network.s, network.z0, 50, "power", network.s_def or "power")
        assert relative(found.s, expected) < 1e-6, path.name


@needs_public_files
@pytest.mark.parametrize(
    ("first", "second"), [("ex_9.s1p", "ex_10.ts"), ("ex_11.s2p", "ex_12.ts"), ("ex_5.ts", "ex_6.ts")]
)
def test_the_standards_examples_of_one_network_agree(first, second):
    assert relative(read_touchstone(PUBLIC / first).s, read_touchstone(PUBLIC / second).s) < 1e-9


def waves_of(z, port, kind):
    """S of the impedance matrix z at the complex port impedances, from each kind's definition."""
    scale = {"power": 1 / np.sqrt(port.real), "pseudo": np.sqrt(port.real) / np.abs(port), "traveling": port**-0.5}[
        kind
    ]
    outgoing = z - np.diag(port.conj() if kind == "power" else port)
    return (scale[:, None] * outgoing) @ np.linalg.inv(scale[:, None] * (z + np.diag(port)))


def write_at_ports(z, port, kind, comment=""):
    numbers = " ".join(pair(value, "RI") for value in waves_of(z, port, kind).T.ravel())
    impedances = " ".join(pair(value, "RI") for value in port)
    Path("a.s2p").write_text(f"{comment}\n# GHz S RI\n1 {numbers}\n! Port Impedance {impedances}\n")


Z = np.array([[60 + 20j, 15 - 5j], [15 - 5j, 35 - 40j]])


@pytest.mark.parametrize("kind", ["power", "pseudo", "traveling"])
def test_complex_ports_need_their_kind_of_wave(kind):
    write_at_ports(Z, np.array([40 + 12j, 70 - 25j]), kind, f"! S-parameter uses the {kind} definition")
    assert relative(read_touchstone("a.s2p").s[0], s_at_50(Z)) < 1e-9
    assert f"40 to 70 Ω with up to 25 Ω of reactance, for {kind} waves" in milac("inspect", "a.s2p").stdout
    write_at_ports(Z, np.array([40 + 12j, 70 - 25j]), kind)
    with pytest.raises(InputError, match=r"power waves, pseudo-waves or travelling waves.*renormalised to 50"):
        read_touchstone("a.s2p")
    write_at_ports(Z, np.array([40 + 0.05j, 70 - 0.1j]), kind)
    assert read_touchstone("a.s2p").s[0] == pytest.approx(s_at_50(Z), abs=0.005)


def test_sonnets_terminations_are_the_references():
    Path("a.s2p").write_text("# GHz S RI R 50\n! TERM 25 0 100 0\n1 0.6 0 0.8 0 0.8 0 -0.6 0")
    assert read_touchstone("a.s2p").s[0] == pytest.approx(np.array([[0, 1], [1, 0]]))


@pytest.mark.parametrize(
    ("head", "tail"),
    [
        ("!Data is not renormalized\n# GHz S RI R 50", ""),
        ("# GHz S RI R 0", ""),
        ("# GHz S RI R (50+20j)", ""),
        ("# GHz S RI R 50\n! FTERM 50 0 1e-9 0 &\n75 0 0 0", ""),
        ("# GHz S RI R 50", "! Port Impedance 50 0 9 0\n! 9 0 50 0"),
    ],
)
def test_references_that_the_file_cannot_tell_are_refused(head, tail):
    Path("a.s2p").write_text(f"{head}\n1 0 0 1 0 1 0 0 0\n{tail}")
    with pytest.raises(InputError, match="export it again with every port renormalised to 50 Ω"):
        read_touchstone("a.s2p")


@pytest.mark.parametrize(
    ("comments", "names"),
    [
        ("! Port[2] = Out:1\n! Port[1] = In 1", ["In 1", "Out:1"]),
        ("!Port 1: In\n!port2=Out", ["In", "Out"]),
        ('! Touchstone port 1 = CST MWS port 7 ("In")\n! Touchstone port 2 = CST MWS port 3 ("")', ["In", "port 3"]),
    ],
)
def test_inspect_shows_the_ports_names(comments, names):
    Path("a.s2p").write_text(f"{comments}\n# GHz S RI R 50\n1 0 0 1 0 1 0 0 0")
    assert milac_json("inspect", "a.s2p")["port_names"] == names
    assert ["Port", "2", *names[1].split()] in map(str.split, milac("inspect", "a.s2p").stdout.splitlines())
