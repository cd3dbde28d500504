"""The one link under every driver, and what a driver is given."""

__all__: list[str] = []
