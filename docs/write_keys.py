"""Rewrite the tables of setup.md from the keys' own definitions."""

from pathlib import Path

import attrs

from milac_hw.control._user_ports import SounderOptions
from milac_hw.drivers import LinkOptions, RadioOptions
from milac_hw.drivers.analyzers import _analyzer, _nanovna
from milac_hw.drivers.boards import _controller, _qdac2, _scpi_dac
from milac_hw.drivers.radios import _soapy
from milac_hw.drivers.switches import _mini_circuits, _pin_switch, _switch
from milac_hw.drivers.waveforms import _keysight_33500, _oscilloscope
from milac_hw.setup._loading import describe_key, format_value
from milac_hw.setup._schema import SECTIONS

PAGE = Path(__file__).with_name("setup.md")
FIRST_HEADING = "## `[system]`"
DRIVERS = {
    "`milac-board`": _controller.ControllerOptions,
    "`milac-switch`": _pin_switch.PinSwitchOptions,
    "`sounder`": SounderOptions,
    "`qdac2`": _qdac2.Qdac2Options,
    "`scpi-dac`": _scpi_dac.ScpiDacOptions,
    "`scpi-switch`": _switch.SwitchOptions,
    "`mini-circuits`": _mini_circuits.MiniCircuitsOptions,
    "`keysight-33500`": _keysight_33500.GeneratorOptions,
    "`infiniivision`, `tektronix-mso`": _oscilloscope.ScopeOptions,
    "`pna`, `znb`, `librevna`, `ena`, `copper-mountain`": _analyzer.AnalyzerOptions,
    "`nanovna`": _nanovna.NanoVnaOptions,
}


def table(heading, cls, without=()):
    lines = [heading, "", cls.__doc__.splitlines()[0], "", "| key | default | meaning |", "|---|---|---|"]
    for field in attrs.fields(cls):
        if field.name not in without:
            default = {None: "", attrs.NOTHING: "required"}.get(field.default)
            default = f"`{format_value(field.default)}`" if default is None else default
            meaning = describe_key(field).replace("|", "\\|").replace("*", "\\*")
            lines.append(f"| `{field.name}` | {default} | {meaning} |")
    return "\n".join(lines) + "\n"


def page():
    tables = [table(f"## `[{name}]`", cls) for name, cls in SECTIONS.items()]
    tables.append(table("## Driver options", LinkOptions))
    tables += [table(f"### {names}", cls, attrs.fields_dict(LinkOptions)) for names, cls in DRIVERS.items()]
    tables += [
        table("### `ad9361`, `soapy`", RadioOptions),
        table("### `soapy`", _soapy.SoapyOptions, attrs.fields_dict(RadioOptions)),
    ]
    return PAGE.read_text("utf-8").partition(FIRST_HEADING)[0] + "\n".join(tables)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
