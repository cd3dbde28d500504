"""Checking a new board, measuring it with a network analyzer, and fitting its model."""

from milac_hw.boards._calibration import BoardCalibration, Calibration, Fault, load_calibration
from milac_hw.calibration._bring_up import BringUp, Finding, bring_up
from milac_hw.calibration._calibrate import calibrate
from milac_hw.calibration._drift import DriftCheck, check_drift
from milac_hw.calibration._offline import fit_plan, write_plan
from milac_hw.calibration._trim import trim

__all__ = [
    "BoardCalibration",
    "BringUp",
    "Calibration",
    "DriftCheck",
    "Fault",
    "Finding",
    "bring_up",
    "calibrate",
    "check_drift",
    "fit_plan",
    "load_calibration",
    "trim",
    "write_plan",
]
