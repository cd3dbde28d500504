"""Software radios: one layer between samples and symbols, and a thin driver for each library."""

__all__: list[str] = []
