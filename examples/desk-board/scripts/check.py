"""Run KiCad's design-rule check on the board. It exits with 1 after any error, warning or unconnected pad.

Usage: /usr/bin/python3 check.py [BOARD.kicad_pcb]. That is the Python that has KiCad's module.
"""

import re
import sys
import tempfile
from pathlib import Path

import pcbnew

BOARD = Path(__file__).resolve().parent.parent / "kicad/desk.kicad_pcb"


def check(path: Path) -> int:
    """It prints KiCad's report, and returns the number of faults."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder, "report.txt")
        pcbnew.WriteDRCReport(pcbnew.LoadBoard(str(path)), str(report), pcbnew.EDA_UNITS_MILLIMETRES, True)
        print(text := report.read_text())
    violations, unconnected, footprints = map(int, re.findall(r"\*\* Found (\d+)", text))
    return violations + unconnected + footprints


if __name__ == "__main__":
    sys.exit(check(Path(sys.argv[1]) if sys.argv[1:] else BOARD) > 0)
