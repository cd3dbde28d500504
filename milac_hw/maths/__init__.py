"""The mathematics of networks, channels and precoders, as plain functions of NumPy arrays."""

from milac_hw.boards._kind import synthesise
from milac_hw.circuits._network import (
    Y0,
    Load,
    cascade,
    cells_from_y,
    is_passive,
    is_stable,
    p_from_y,
    s_from_y,
    transfer,
    y_from_cells,
    y_from_p,
    y_from_s,
)
from milac_hw.circuits._topology import Topology
from milac_hw.circuits._values import CellValues
from milac_hw.maths._model import BoardModel
from milac_hw.radio._correlation import correlation, scattering_eigenpairs
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._operations import Operations, count_operations
from milac_hw.radio._precoding import precoder, sinr, sum_rate
from milac_hw.tuning._synthesis import Synthesis

__all__ = [
    "Y0",
    "BoardModel",
    "CellValues",
    "Load",
    "Operations",
    "Synthesis",
    "Topology",
    "cascade",
    "cells_from_y",
    "correlation",
    "count_operations",
    "dft_pilots",
    "is_passive",
    "is_stable",
    "p_from_y",
    "precoder",
    "s_from_y",
    "scattering_eigenpairs",
    "sinr",
    "sum_rate",
    "synthesise",
    "transfer",
    "y_from_cells",
    "y_from_p",
    "y_from_s",
]
