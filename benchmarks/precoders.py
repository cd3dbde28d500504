"""WMMSE beside R-ZF on the digital scheme, at 0 dB pilots. Usage: python precoders.py FILE.npy ... of (N, 64, 8)."""

import sys

import numpy as np

from milac_hw import load_setup
from milac_hw.studies import sweep

for path in sys.argv[1:]:
    keys = {"system.antennas": 64, "system.users": 8, "channel.model": "measured", "channel.file": path}
    setup = load_setup("paper", keys | {"training.scheme": "digital"})
    found = sweep(setup, {"precoding.method": ["rzf", "rzf-equal", "wmmse"]}, blocks=len(np.load(path)), workers=1)
    print(path, *(f"{row['precoding.method']}: {row['sum_rate']:.2f}" for row in found.rows), sep="\n  ")
