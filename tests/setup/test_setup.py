import re
from pathlib import Path

import pytest

from milac_hw import InputError, load_setup
from support import milac, milac_json


@pytest.mark.parametrize("name", ["paper", "bench", "desk", "bench-imperfect", "desk-pcb", "bench-pcb"])
def test_init_writes_a_file_that_loads_as_the_built_in(name):
    milac("init", name)
    assert load_setup(f"{name}.toml") == load_setup(name)
    assert "exists already" in milac("init", name, status=2).stderr


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("system.antenas=4", "did you mean antennas"),
        ("system.snr_db=4", "did you mean training.snr_db"),
        ("chanel.groups=4", "did you mean channel"),
        ("system.noise=4", "did you mean noise_dbm"),
        ("training.estimator=msme", "did you mean mmse"),
        ("system.users=2.5", "must be a whole number"),
        ("system.users=true", "must be a whole number"),
        ("system.noise_dbm=nan", "must be finite"),
        ("system.antennas=1000000000", "at most 16384"),
        ("system.chains=300", "256 antennas"),
        ("channel.group_sizes=[3,4]", "add up to the 16 users"),
        ("board.bias_v=[0,40]", "safe limits"),
        ("antennas", "section.key=value"),
    ],
)
def test_a_bad_key_names_its_mend(override, message):
    with pytest.raises(InputError, match=message):
        load_setup("paper", [override])


@pytest.mark.parametrize("argument", ["--block=3", "--blocks=0", "--set=system.blocks=4"])
def test_an_error_is_one_json_object_too(argument):
    assert "block" in milac_json("run", argument, status=2)["error"]


def test_a_run_never_replaces_its_own_setup():
    milac("init", "desk")
    assert "is an input of this run" in milac("run", "desk.toml", "--out=desk.toml", "--force", status=2).stderr


def test_all_bad_keys_are_listed_at_once():
    with pytest.raises(InputError) as caught:
        load_setup("paper", ["system.antenas=4", "system.users=0", "training.scheme=x"])
    assert len(str(caught.value).splitlines()) == 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "written", [r'"tables\new.csv"', r'"tables\\new.csv"', r"'tables\new.csv'", '"tables/new.csv"']
)
def test_a_file_from_a_windows_editor(encoding, written):
    Path("lab").mkdir()
    Path("lab/s.toml").write_bytes(f'# 50 Ω\r\n[board]\r\ncell = "table"\r\ntable = {written}\r\n'.encode(encoding))
    assert Path(load_setup("lab/s.toml").board.table) == Path.cwd() / "lab" / "tables" / "new.csv"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 3", "upgrade milac-hw"),
        ("[system]\nusers = 2\nUsers = 3", "system.users is given twice"),
        ("[system", "not valid TOML"),
        ("\n", "is empty"),
        ("base = 'dsk'", "did you mean desk"),
    ],
)
def test_a_bad_file_names_its_cause(text, message):
    Path("s.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_setup("s.toml")


LOWER = """version = 1
base = "desk"
[board]
cell = "table"
table = "Cells\\New\u00a0A.csv"
serial = "Rev\u00a0B True"
port_lines = "chirp"
options = {Pitch = "Wide"}
[training]
estimator = "ls"
scheme = "global"
[precoding]
method = "Mine:Beams"
[system]
backend = "visa"
[emulator]
hostile = true
[instruments.analyzer]
driver = "nanovna"
correction = "Terms.cal"
setup_commands = ["Syst:Pres"]
"""


@pytest.mark.parametrize("space", [" ", "\u00a0", "\u202f"])
def test_names_and_choices_in_any_case_and_with_any_space(space):
    ours = r'(?m)^\w+|^\[.*|"(desk|table|chirp|ls|global|visa|nanovna)"|true'
    shouted = re.sub(ours, lambda name: name[0].upper(), LOWER).replace(" = ", f"{space}={space}")
    Path("lower.toml").write_text(LOWER, "utf-8")
    Path("upper.toml").write_text(shouted.replace("\n", f"{space}\n{space}"), "utf-8")
    setup = load_setup("upper.toml")
    assert setup == load_setup("lower.toml")
    assert (setup.board.serial, setup.board.options) == ("Rev\u00a0B True", {"Pitch": "Wide"})
    assert Path(setup.board.table).parts[-2:] == ("Cells", "New\u00a0A.csv")
    assert setup.precoding.method == "Mine:Beams"
    assert setup.instruments["analyzer"]["setup_commands"] == ["Syst:Pres"]


def test_overrides_and_built_in_names_in_any_case():
    typed = ["Board.Cell\u00a0=\u00a0DTC", "SYSTEM.Users=\u00a03", "Emulator.Hostile=True", "Board.Serial=007"]
    keys = {"board.cell": "dtc", "system.users": 3, "emulator.hostile": True, "board.serial": "007"}
    assert load_setup("Desk", typed) == load_setup("desk", keys)
    assert load_setup("desk", {"Training": {"Scheme": "Digital"}}).training.scheme == "digital"
    assert milac_json("inspect", "DESK") == milac_json("inspect", "desk")
    Path("Bench").write_text("[system]\nusers = 5")
    assert load_setup("Bench").system.users == 5


def test_a_section_in_two_spellings_is_one_section():
    Path("lab.toml").write_text("[instruments.main]\ndriver = 'qdac2'\n[Instruments.switch]\ndriver = 'scpi-switch'")
    assert list(load_setup("lab.toml").instruments) == ["main", "switch"]


def test_a_sweep_in_any_case():
    def rates(vary):
        rows = milac_json("sweep", "desk", "--set=board.cell=ideal", "--vary", vary, "--blocks=2", "--workers=1")[
            "rows"
        ]
        return [(row["precoding.method"].lower(), row["sum_rate"]) for row in rows]

    assert rates("Precoding.Method=ZF,\u00a0RZF") == rates("precoding.method=zf,rzf")
