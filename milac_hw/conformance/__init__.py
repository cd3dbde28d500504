"""The conformance tests, which check a bench. Their Hypothesis strategies are in `strategies`."""

from milac_hw.conformance._junit import write_junit
from milac_hw.conformance._runner import Result, conform
from milac_hw.conformance._verdict import Verdict

__all__ = ["Result", "Verdict", "conform", "write_junit"]
