"""Everything that would stop a run, and all that the last one left unsafe, found at once."""

import contextlib
from collections.abc import Callable, Mapping

import attrs
import numpy as np

from milac_hw._errors import MilacError
from milac_hw.control._fitness import check_bursts, check_identity
from milac_hw.control._plan import Plan, make_plan
from milac_hw.devices._bench import SIGNAL_ROLES, Bench, assemble, rest_switches
from milac_hw.devices._capabilities import NetworkAnalyzer
from milac_hw.devices._milac import check_slots
from milac_hw.drivers._lab import lab_of, open_roles
from milac_hw.drivers._pace import pace, pace_text
from milac_hw.setup._benches import open_bench
from milac_hw.setup._builder import stages_in_setup
from milac_hw.setup._schema import Setup


@attrs.frozen
class Finding:
    """What `diagnose` found of one instrument, or of the setup.

    Attributes:
        subject: The instrument's role, or "setup", "bench", "safe state" or "timing".
        ok: Whether it is fit for a run.
        detail: Its identity if `ok`, and else what is wrong.
        unsafe: Tells of a board that is biased, or of outputs that are on. That does not stop a run.
        figures: For "timing", the latency, its parts and the precoder's mean age in seconds, and the highest speed.
    """

    subject: str
    ok: bool
    detail: str
    unsafe: str = ""
    figures: Mapping[str, float] | None = attrs.field(default=None, hash=False)


def _attempt(subject: str, check: Callable[[], str]) -> Finding:
    try:
        return Finding(subject, True, check())
    except MilacError as error:
        return Finding(subject, False, str(error))


def _left_unsafe(role: str, bench: Bench) -> str:
    if (board := bench.boards.get(role)) is not None:
        cells = np.count_nonzero(board.info.encoding.as_array(board.read_back()))
        return f"the board is biased: {cells} cells are not in the safe state" if cells else ""
    outputs = bench.instruments()[role].live_outputs()
    return f"left on: {', '.join(outputs)}" if outputs else ""


def _examine(role: str, bench: Bench, plan: Plan | None) -> Finding:
    state = _attempt(role, lambda: _left_unsafe(role, bench) if bench.hardware else "")
    finding = _attempt(role, lambda: _check_role(role, bench, plan))
    if state.ok:
        return attrs.evolve(finding, unsafe=state.detail)
    return state if finding.ok else finding


def _make_safe(bench: Bench) -> str:
    bench.safe()
    rest_switches(bench)
    return "applied to every instrument that was reached"


def _check_role(role: str, bench: Bench, plan: Plan | None) -> str:
    if plan is not None and role.endswith("source"):
        check_bursts(plan.design, bench, role, lambda: plan.data_symbols, learns=plan.design.learning_blocks > 0)
    if plan is not None and role in bench.boards:
        check_identity(plan.design, plan.calibration, bench, role)
        check_slots(role, bench.boards[role], plan.frames + plan.is_single if role in plan.routes[0].names else 1)
    if isinstance(instrument := bench.instruments()[role], NetworkAnalyzer):
        instrument.check_ready()
    return instrument.identity


def _timing(plan: Plan, bench: Bench, extra_delay_s: float) -> Finding:
    try:
        figures = pace(plan, bench, extra_delay_s)
    except MilacError as error:
        return Finding("timing", False, str(error))
    return Finding("timing", True, pace_text(figures, plan, bench), figures=figures)


def diagnose(setup: Setup, *, make_safe: bool = False) -> list[Finding]:
    """Reach and identify every instrument, and check it against the setup, as `milac doctor` does.

    Args:
        setup: The bench to examine.
        make_safe: Whether to switch the outputs off and put the boards in their safe state. Nothing else changes an
            output.

    Returns:
        A finding for the setup, and one for each instrument that it has or needs. If none has a fault, the last tells
        how long a new precoder takes, and how fast the users may then move.
    """
    plan = None

    def check_plan() -> str:
        nonlocal plan
        plan = make_plan(setup)
        return f"{plan.subspace.scheme} scheme, {plan.frames} frames"

    findings = [_attempt("setup", check_plan)]
    with contextlib.ExitStack() as stack:
        try:
            needed = [*stages_in_setup(setup), *(() if "sounder" in setup.instruments else SIGNAL_ROLES)]
            if setup.backend == "visa":
                opened, faults = open_roles(lab_of(setup), stack)
                bench = assemble(opened, 1)
            else:
                bench, faults = stack.enter_context(open_bench(setup)), {}
        except MilacError as error:
            return findings if findings[0].detail == str(error) else [*findings, Finding("bench", False, str(error))]
        present = bench.instruments()
        if make_safe:
            findings.append(_attempt("safe state", lambda: _make_safe(bench)))
        findings += [_examine(role, bench, plan) for role in present]
        findings += [Finding(role, False, str(error)) for role, error in faults.items()]
        absent = [role for role in needed if role not in present and role not in faults]
        findings += [Finding(role, False, f"milac run needs [instruments.{role}]") for role in absent]
        if plan is not None and all(finding.ok for finding in findings):
            findings.append(_timing(plan, bench, setup.timing.extra_delay_s))
        return findings
