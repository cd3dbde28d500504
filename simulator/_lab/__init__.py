"""Emulated instruments. They share no protocol code with the drivers, so that each checks the other."""
