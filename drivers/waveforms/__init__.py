"""Drivers that send and capture waveforms."""

__all__: list[str] = []
