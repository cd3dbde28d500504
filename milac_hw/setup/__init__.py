"""Setups, and what follows from them. The public names are in `milac_hw` itself."""

__all__: list[str] = []
