"""Circuits: networks, their topologies, and the models of their cells."""

from milac_hw.circuits._cells import Branch, CellLaw

__all__ = ["Branch", "CellLaw"]
