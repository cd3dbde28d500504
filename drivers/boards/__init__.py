"""Drivers that set a board's cells: its own controller, or DACs."""

__all__: list[str] = []
