"""The C interface of SoapySDR 0.8. Its own Python binding serves only the system's Python."""

import ctypes
import ctypes.util
import functools
from ctypes import POINTER, c_bool, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from typing import Any

from milac_hw._errors import InputError

TX, RX = 0, 1
END_BURST, TIMEOUT, OVERFLOW = 2, -1, -4


class _Range(ctypes.Structure):
    _fields_ = (("minimum", c_double), ("maximum", c_double), ("step", c_double))


_CHANNEL = (c_int, c_size_t)
_BUFFERS = (c_void_p, POINTER(c_void_p), c_size_t, POINTER(c_int))
# What each function returns, and what it takes after the device.
_FUNCTIONS: dict[str, tuple[Any, ...]] = {
    "unmake": (c_int,),
    "getHardwareKey": (c_char_p,),
    "getNumChannels": (c_size_t, c_int),
    "setClockSource": (c_int, c_char_p),
    "getClockSource": (c_char_p,),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "setGainMode": (c_int, *_CHANNEL, c_bool),
    "getGainMode": (c_bool, *_CHANNEL),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getGain": (c_double, *_CHANNEL),
    "getGainRange": (_Range, *_CHANNEL),
    "setupStream": (c_void_p, c_int, c_char_p, POINTER(c_size_t), c_size_t, c_void_p),
    "closeStream": (c_int, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_longlong, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_longlong),
    "readStream": (c_int, *_BUFFERS, POINTER(c_longlong), c_long),
    "writeStream": (c_int, *_BUFFERS, c_longlong, c_long),
}


@functools.cache
def library() -> Any:
    if (path := ctypes.util.find_library("SoapySDR")) is None:
        raise InputError(
            "the driver soapy needs SoapySDR 0.8 and your radio's module: apt install libsoapysdr0.8, and one such as "
            "soapysdr0.8-module-uhd"
        )
    loaded = ctypes.CDLL(path)
    loaded.SoapySDR_getABIVersion.restype = loaded.SoapySDRDevice_lastError.restype = c_char_p
    if not (version := loaded.SoapySDR_getABIVersion().decode()).startswith("0.8"):
        raise InputError(f"the driver soapy needs SoapySDR 0.8, and this is {version}")
    loaded.SoapySDRDevice_makeStrArgs.restype, loaded.SoapySDRDevice_makeStrArgs.argtypes = c_void_p, [c_char_p]
    for name, (result, *arguments) in _FUNCTIONS.items():
        function = getattr(loaded, f"SoapySDRDevice_{name}")
        function.restype, function.argtypes = result, [c_void_p, *arguments]
    return loaded


class Device:
    """`call` raises OSError where the module has thrown an exception."""

    def __init__(self, arguments: str) -> None:
        self._library = library()
        self._handle = self._checked(self._library.SoapySDRDevice_makeStrArgs(arguments.encode()))

    def _checked(self, result: Any) -> Any:
        if self._library.SoapySDRDevice_lastStatus():
            raise OSError(self._library.SoapySDRDevice_lastError().decode(errors="replace"))
        return result

    def call(self, name: str, *arguments: Any) -> Any:
        if self._handle is None:
            raise OSError("it is closed")
        return self._checked(getattr(self._library, f"SoapySDRDevice_{name}")(self._handle, *arguments))

    def close(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            self._library.SoapySDRDevice_unmake(handle)
