"""Drivers of the switches between an analyzer and a board."""

__all__: list[str] = []
