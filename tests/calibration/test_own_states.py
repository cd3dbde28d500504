"""Sweeps at the user's own biases, listed in states.csv."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import skrf

from milac_hw import CheckError, InputError, load_setup
from milac_hw.calibration import fit_plan, load_calibration, write_plan
from support import ROOT, gaussian, measured, milac, milac_json, relative, true_accuracy_db, write_network

SHIFTER = ROOT.parent / "shared/measured/phase-shifter"
POINT = load_setup("bench-imperfect", ["system.antennas=4", "system.users=2", "board.serial=a"])
TWO_PORT = ("system.antennas=1", "system.users=1", "channel.groups=1", "board.topology=custom", "board.cells=[[1,2]]")


def write_folder(setup, volts, *, pairs=False, delimiter=","):
    Path("own").mkdir()
    rows = [["File", *(f"V{line}" for line in range(1, 22))]]
    for number, s in enumerate(measured(setup, 1, np.rint(volts * 409.5).astype(int))):
        parts = {f"run{number}.s6p": range(6)}
        if pairs:
            parts = {f"run{number}_p{i + 1}{k + 1}.s2p": (i, k) for i, k in itertools.combinations(range(6), 2)}
        for name, ports in parts.items():
            own = s[np.ix_(ports, ports)] + 2e-4 * gaussian([number, *ports], len(ports), len(ports))
            write_network(f"own/{name}", own, [setup.system.frequency_hz])
            rows.append([name, *(f"{value:.2f}".replace(".", ",."[delimiter == ","]) for value in volts[number])])
    Path("own/states.csv").write_text("\n".join(delimiter.join(row) for row in rows))


def own_volts(count):
    return np.round(10 * np.random.default_rng(2).random((count, 21)) ** 2.5, 2)


@pytest.mark.parametrize(
    ("setup", "count", "options"),
    [
        (POINT, 40, {}),
        (POINT, 30, {"pairs": True, "delimiter": ";"}),
        (load_setup("desk-pcb", ["board.serial=a"]), 90, {}),
    ],
    ids=["point", "in pairs, with decimal commas", "etched"],
)
def test_random_biases_give_the_board(setup, count, options):
    write_folder(setup, own_volts(count), **options)
    calibration = fit_plan(setup, "own")
    assert calibration.boards["main"].states == count
    assert true_accuracy_db(calibration, setup) > 45


@pytest.mark.skipif(not SHIFTER.is_dir(), reason="the measured phase shifter is not here")
@pytest.mark.parametrize("frequency_hz", [5.5e9, 5.8e9, 5.803e9])
def test_a_real_phase_shifter_is_predicted_at_voltages_that_the_command_never_saw(frequency_hz):
    files = sorted(SHIFTER.glob("*.s2p"), key=lambda path: float(path.stem[1:]))
    hidden = files[2:-1:4]
    shutil.copytree(SHIFTER, "own", ignore=shutil.ignore_patterns(*(path.name for path in hidden)))
    Path("own").chmod(0o755)
    Path("own/states.csv").write_text(
        "file,V1\n" + "".join(f"{p.name},{p.stem[1:]}\n" for p in files if p not in hidden)
    )
    keys = (*TWO_PORT, "board.diodes=2", "board.bias_v=[0,22]", f"system.frequency_hz={frequency_hz}", "board.serial=a")
    options = [f"--set={key}" for key in (*keys, "board.model_accuracy_db=32")]
    milac("calibrate", "desk", *options, "--from=own", "--out=board.cal")
    codes = np.rint([[float(path.stem[1:]) / 22 * 4095] for path in hidden]).astype(int)
    true = np.array([skrf.Network(str(p)).interpolate(np.array([frequency_hz]), kind="cubic").s[0] for p in hidden])
    predicted = load_calibration("board.cal").boards["main"].model.scattering(codes)
    assert relative(predicted[:, :, 0], true[:, :, 0]) < 10 ** (-32 / 20)


@pytest.mark.skipif(not SHIFTER.is_dir(), reason="the measured phase shifter is not here")
def test_part_of_a_real_range_is_named_and_its_last_state_is_not_called_bad(caplog):
    shutil.copytree(SHIFTER, "own")
    Path("own").chmod(0o755)
    rows = [f"{path.name},{path.stem[1:]}\n" for path in SHIFTER.glob("*.s2p") if float(path.stem[1:]) <= 8]
    Path("own/states.csv").write_text("file,V1\n" + "".join(sorted(rows)))
    keys = ("board.diodes=2", "board.bias_v=[0,22]", "system.frequency_hz=5.8e9", "board.serial=a")
    fit_plan(load_setup("desk", [*TWO_PORT, *keys, "board.model_accuracy_db=32"]), "own")
    assert "measured only from 0 to 8 V" in caplog.text
    assert "disagree" not in caplog.text


def test_a_two_port_seen_from_one_side_is_taken_as_symmetric_with_a_warning(caplog):
    setup, codes = load_setup("desk", [*TWO_PORT, "board.serial=a"]), np.linspace(0, 4095, 16).astype(int)[:, None]
    Path("own").mkdir()
    for (code,), s in zip(codes, measured(setup, 1, codes), strict=True):
        write_network(f"own/{code}.s2p", s * [1, 0])
    Path("own/states.csv").write_text("code1,file\n" + "".join(f"{code},{code}.s2p\n" for (code,) in codes))
    assert true_accuracy_db(fit_plan(setup, "own"), setup) > 40
    assert "taken to be symmetric" in caplog.text


def test_a_bad_file_is_named_by_its_name(caplog):
    write_folder(POINT, own_volts(30))
    shutil.copy("own/run6.s6p", "own/run7.s6p")
    with pytest.raises(CheckError, match=r"disagree with the others: run7\.s6p;"):
        fit_plan(POINT, "own")
    assert "run6.s6p and run7.s6p hold the very same data" in caplog.text


def test_too_few_states_for_an_etched_board_say_how_many_it_wants():
    write_folder(setup := load_setup("desk-pcb", ["board.serial=a"]), own_volts(16))
    with pytest.raises(CheckError, match=r"16 states are too few .* about \d+"):
        fit_plan(setup, "own")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("File", "name", "needs a column titled file"),
        (",V21", ",note", "has 20 bias lines, but the setup's board has 21"),
        (",V21", ",code21", "V1, V2… for volts, or code1"),
        ("run3.s6p,", "run3.s6p,2", r"line 5: 2\d\.?\d* V is outside board.bias_v"),
        ("run3.s6p,", "run3.s6p,x", "line 5: 'x.*' is not a number"),
        ("run3.s6p,", "run3.s6p,1,", "line 5: it has more entries"),
        ("run3.s6p", "run2.s6p", "line 5: run2.s6p is listed twice"),
        ("run3.s6p", "absent.s6p", "absent.s6p does not exist"),
    ],
)
def test_a_wrong_table_is_refused_with_its_cause(old, new, cause):
    write_folder(POINT, own_volts(12))
    Path("own/states.csv").write_text(Path("own/states.csv").read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        fit_plan(POINT, "own")


@pytest.mark.parametrize(
    ("column", "cause"), [(lambda _: 3, "line 5 must take at least 4"), (lambda volts: volts[:, 0], "move together")]
)
def test_biases_that_cannot_show_a_cell_are_refused(column, cause):
    volts = own_volts(30)
    volts[:, 4] = column(volts)
    write_folder(POINT, volts)
    with pytest.raises(InputError, match=cause):
        fit_plan(POINT, "own")


@pytest.mark.parametrize("form", ["-p{}-p{}", "_p{}{}", "_P{}P{}", "-{}-{}", "_S{}{}", " ports {},{}", "_{}{}"])
def test_the_common_names_of_a_pairs_file(form):
    files = write_plan(POINT, "plan", states=12)
    states = [np.loadtxt(path, delimiter=",", skiprows=1)[:, 2].astype(int) for path in files]
    for path, s in zip(files, measured(POINT, 1, states), strict=True):
        for pair in itertools.combinations(range(5, -1, -1), 2):
            write_network(f"plan/{path.stem}{form.format(pair[0] + 1, pair[1] + 1)}.s2p", s[np.ix_(pair, pair)])
    assert true_accuracy_db(fit_plan(POINT, "plan"), POINT) > 40


def test_a_name_without_its_ports_is_told_the_wanted_form():
    write_plan(POINT, "plan")
    write_network("plan/main-01.s2p", gaussian(1, 2, 2) / 4)
    error = milac_json("calibrate", "desk", "--set=board.serial=a", "--from=plan", "--out=board.cal", status=2)["error"]
    assert error.endswith("as in -p5-p6.s2p")
