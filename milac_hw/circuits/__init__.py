"""Circuits: networks, their topologies, and the models of their cells."""

__all__ = ["Branch", "CellLaw", "Netlist", "Packaged", "SwitchedCapacitor", "TableCell", "Varactor"]

from milac_hw.circuits._cells import Branch, CellLaw, Packaged, TableCell
from milac_hw.circuits._netlist import Netlist
from milac_hw.circuits._tuned_parts import SwitchedCapacitor, Varactor
