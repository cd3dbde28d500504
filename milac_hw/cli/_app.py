"""The list of commands, and how each one ends."""

import _thread
import contextlib
import functools
import inspect
import os
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from threadpoolctl import threadpool_limits
from typer.core import TyperGroup

from milac_hw._display import SPELL_OUT
from milac_hw._errors import InputError, MilacError
from milac_hw._interrupts import catching_signals
from milac_hw._version import __version__
from milac_hw.cli import _bench, _calibrate, _conform, _files, _lab, _loop, _studies
from milac_hw.cli._paths import guarded_paths
from milac_hw.cli._terminal import note, print_json


class _Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, commands in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), inspect.getdoc(own)) for name, own in commands.items()])

    def invoke(self, ctx: Any) -> Any:
        """With --json, a mistyped option also gives its one JSON object."""
        as_json = "--json" in ctx.args
        try:
            return super().invoke(ctx)
        except Exception as error:
            # Typer's releases disagree on where the class of a usage error lives.
            if as_json and hasattr(error, "format_message"):
                print_json({"error": error.format_message()})
            raise


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"milac-hw {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Run a MiLAC base station on a simulated board, on a virtual lab, or on real instruments.

    Start with milac run. Every command explains its options with -h. The exit status is 1 if a check or an instrument
    failed, and 2 for bad input.
    """


def _fail(error: BaseException, message: str, status: int, as_json: bool) -> NoReturn:
    message = "\n".join([message, *getattr(error, "__notes__", ())])
    note(f"error: {message}" if status != 130 else message)
    if as_json:
        print_json({"error": message})
    raise typer.Exit(status)


def _logging_traffic(path: Path | None) -> contextlib.AbstractContextManager[object]:
    """Each command imports what it alone needs, so that the others start sooner."""
    if path is None:
        return contextlib.nullcontext()
    from milac_hw.drivers import traffic_log

    return traffic_log(path)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        as_json = arguments.get("as_json", False)
        try:
            with guarded_paths(arguments) as given, _logging_traffic(given.get("traffic")):
                command(**given)
        except MilacError as error:
            _fail(error, str(error), 2 if isinstance(error, InputError) else 1, as_json)
        except KeyboardInterrupt as error:
            _fail(error, "interrupted", 130, as_json)
        except MemoryError as error:
            _fail(error, "out of memory; use fewer antennas, users, subcarriers, symbols or blocks", 1, as_json)
        except BrokenPipeError:
            raise
        except OSError as error:
            _fail(error, str(error), 1, as_json)

    return run


_GROUPS: dict[str, dict[str, Callable[..., None]]] = {
    "Studies": {
        "run": _loop.run,
        "sweep": _studies.sweep_command,
        "compare": _studies.compare_command,
        "reproduce": _studies.reproduce_command,
        "compile": _loop.compile_command,
    },
    "The lab": {
        "emulate": _lab.emulate_command,
        "firmware": _bench.firmware,
        "doctor": _lab.doctor,
        "bring-up": _bench.bring_up_command,
        "calibrate": _calibrate.calibrate_command,
        "calibrate-analyzer": _bench.calibrate_analyzer_command,
        "conform": _conform.conform_command,
    },
    "Files": {
        "init": _loop.init,
        "inspect": _files.inspect,
        "report": _files.report,
        "export": _files.export,
        "replay": _files.replay_command,
    },
}
for _commands in _GROUPS.values():
    for _name, _command in _commands.items():
        app.command(_name)(_guarded(_command))


def _use_one_thread() -> None:
    """Unless the user says otherwise. On a busy machine, BLAS threads that wait for each other slow a run tenfold."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    if not any(name in os.environ for name in names):
        os.environ.update(dict.fromkeys(names, "1"))  # for the libraries that are not loaded yet
        threadpool_limits(1)


def _report_unraisable(event: Any) -> None:
    """Python drops an interrupt that lands in a finalizer, as many do during an import. It is sent again."""
    if isinstance(event.exc_value, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(event)


def run() -> None:
    sys.unraisablehook = _report_unraisable
    # A polite kill must also leave the boards safe and the run file closed.
    with catching_signals(signal.default_int_handler):
        _use_one_thread()
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # a legacy Windows code page lacks λ and ×
                stream.reconfigure(errors=SPELL_OUT)
        app(prog_name="milac")
