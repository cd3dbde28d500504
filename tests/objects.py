"""Small systems for the tests of objects."""

from milac_hw import BaseStation, Design
from milac_hw.boards import Butler, FrontEnd, TunableBoard
from milac_hw.radio import OneRing
from milac_hw.simulator import Twin

LEVELS = {"transmit_dbm": -15, "noise_dbm": -80, "pilot_snr_db": 20}
BAND = {"subcarriers": 8, "symbol_rate_hz": 1e7}
CHANNEL = OneRing(antennas=8, users=2, angles_deg=[-30, 40], spacing=0.5, path_gain_db=-50, delay_spread_s=2e-8)
BOARD = Design(TunableBoard(inputs=2, outputs=8), CHANNEL.statistics, **LEVELS)
MIXED = BOARD.replace(front_end=FrontEnd([TunableBoard(inputs=2, outputs=4), Butler(inputs=4, outputs=8)]))


def station_of(design, channel=CHANNEL, seed=1, **twin):
    return BaseStation(design, Twin(design, channel, seed, **twin))
