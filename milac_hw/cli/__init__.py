"""The `milac` command. Its commands and flags are the interface, not its Python names."""

from milac_hw.cli._app import main

__all__ = ["main"]
