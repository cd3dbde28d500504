"""Pure functions on arrays: networks, channels, precoders and board synthesis."""

from milac_hw.maths._estimation import dft_pilots
from milac_hw.maths._model import BoardModel
from milac_hw.maths._network import (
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
from milac_hw.maths._operations import Operations, count_operations
from milac_hw.maths._precoding import precoder, sinr, sum_rate
from milac_hw.maths._scattering import correlation, scattering_eigenpairs
from milac_hw.maths._synthesis import Synthesis, synthesise
from milac_hw.maths._topology import Topology
from milac_hw.maths._values import CellValues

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
