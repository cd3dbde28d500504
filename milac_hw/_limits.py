"""Sizes above which input is refused before anything is allocated."""

MAX_ANTENNAS = 16_384
MAX_USERS = 1_024
MAX_SUBCARRIERS = 4_096
MAX_SYMBOLS = 1_000_000
MAX_CELLS = 2_000_000
MAX_BITS = 20
MAX_ARRAY_BYTES = 2 << 30
# The boards' transmission on every subcarrier. A block holds some twenty arrays of that size.
MAX_BAND_BYTES = 64 << 20
MAX_TEXT_BYTES = 256 << 20
MAX_SETUP_BYTES = 16 << 20
MAX_BLOCK_BYTES = 256 << 20
MAX_LINE_BYTES = 16 << 20
