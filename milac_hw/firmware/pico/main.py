"""A MiLAC board's controller, on the Pico's USB serial port."""

import config
import machine
import micropython
from board import Board
from cells import make_cells
from commands import Commands
from messages import Messages
from switch import Switch


def serve(board):
    # Blocks hold the byte 3, which would otherwise be Ctrl-C.
    micropython.kbd_intr(-1)
    # A hung program restarts, and so goes safe.
    board.alive = machine.WDT(timeout=8000).feed
    commands, messages = Commands(board, Switch()), Messages(board.watch)
    try:
        while True:
            messages.send(commands.obey(*messages.receive()))
    finally:
        board.fall_back()


board = Board(make_cells())
if machine.Pin(config.PIN_REPL, machine.Pin.IN, machine.Pin.PULL_UP).value():
    serve(board)
