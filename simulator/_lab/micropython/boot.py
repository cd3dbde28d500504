"""Runs main.py with a `machine` that reports each event as a line on one pipe, and takes its inputs from another."""

import sys

_events = open(int(sys.argv[1]), "wb")  # noqa: PTH123, SIM115 - MicroPython has no pathlib
_answers = open(int(sys.argv[2]), "rb")  # noqa: PTH123, SIM115


class Pin:
    IN, OUT, PULL_UP = 0, 1, 1

    def __init__(self, number, mode=None, pull=None, value=None):
        self.number = number
        if mode == Pin.OUT and value is not None:
            self(value)

    def __call__(self, level):
        _events.write(f"pin {self.number} {int(bool(level))}\n".encode())

    def value(self):
        return 1


class SPI:
    def __init__(self, bus, baudrate, polarity, phase, sck, mosi, miso):
        self._bus = f"{sck.number},{mosi.number},{polarity},{phase}"

    def write(self, data):
        _events.write(f"spi {self._bus} {bytes(data).hex()}\n".encode())

    def write_readinto(self, data, echo):
        _events.write(f"spi-and-read {self._bus} {bytes(data).hex()}\n".encode())
        _answers.readinto(echo)


class ADC:
    def __init__(self, pin):
        self._number = pin.number

    def read_u16(self):
        _events.write(f"adc {self._number} 16\n".encode())
        return int.from_bytes(_answers.read(2), "big")


class WDT:
    """The hardware's own watchdog is not emulated. Its start shows that the firmware is up."""

    def __init__(self, timeout):
        _events.write(f"watchdog started {timeout}\n".encode())

    def feed(self):
        pass


class Machine:
    ADC, Pin, SPI, WDT = ADC, Pin, SPI, WDT

    def unique_id(self):
        return bytes.fromhex(sys.argv[3])


sys.modules["machine"] = Machine()
sys.path.insert(0, sys.argv[4])
__import__("main")
