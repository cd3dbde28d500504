"""Drivers of network analyzers, and the sounder that is made of one."""

__all__: list[str] = []
