"""One reader for each kind of file that users bring."""

from typing import TYPE_CHECKING

from milac_hw._exports import export_on_demand

if TYPE_CHECKING:
    from milac_hw.files._arrays import read_array, read_matrix
    from milac_hw.files._cell_tables import read_cell
    from milac_hw.files._channels import read_channel
    from milac_hw.files._statistics import load_statistics, save_statistics
    from milac_hw.files._touchstone import Touchstone, read_touchstone

__all__ = [
    "Touchstone",
    "load_statistics",
    "read_array",
    "read_cell",
    "read_channel",
    "read_matrix",
    "read_touchstone",
    "save_statistics",
]

export_on_demand(
    __name__,
    {
        "_arrays": "read_array read_matrix",
        "_cell_tables": "read_cell",
        "_channels": "read_channel",
        "_statistics": "load_statistics save_statistics",
        "_touchstone": "Touchstone read_touchstone",
    },
)
