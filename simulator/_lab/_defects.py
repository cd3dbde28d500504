"""Ways in which a lab can be broken, so that the conformance suite can be shown to fail."""

import types
from collections.abc import Mapping

import numpy as np

from milac_hw._arrays import Array, complex_normal, power
from milac_hw._errors import InputError
from milac_hw.circuits._network import Y0
from milac_hw.circuits._values import CellValues, Configuration
from milac_hw.devices._board import BoardInfo

_IN_FIRMWARE = {
    "frame-off-by-one": "Selecting a slot applies its neighbour, where that is filled.",
    "store-applies": "An upload to the active slot takes effect at once.",
    "unsafe-safe-state": "The safe state is reported, but the cells keep their bias.",
    "coarse-read-back": "Read-back loses its lowest bits.",
    "ignored-checksum": "Uploads are accepted whatever their checksum.",
    "reset-keeps-bias": "*RST empties the slots, but leaves the cells as they were.",
    "reconnect-resets": "A new connection puts the board in its safe state.",
}
_OF_SIGNALS = {
    "stale-capture": "The uplink receiver returns the previous capture.",
    "conjugated-receiver": "The uplink receiver's spectrum is inverted, as behind a high-side mixer.",
    "swapped-channels": "The uplink receiver's first and last channels are crossed.",
    "wrong-byte-order": "The uplink receiver sends its samples in the other byte order.",
    "compressing-receiver": "The uplink receiver saturates softly, and does not report it.",
    "noisy-receiver": "The uplink receiver adds noise 10 dB above the antennas'.",
    "unlocked-clock": "Each uplink capture has a random phase.",
    "conjugated-source": "The downlink source's spectrum is inverted.",
    "late-capture": "The uplink receiver starts one sample late, so each OFDM symbol takes in some of the next.",
    "skewed-chain": "The downlink source's last channel is one sample late, which the carrier does not show.",
}
_OF_ANALYZER = {
    "analyzer-gain": "The analyzer reads 3 dB high, so the board seems active.",
    "one-way-port": "The analyzer loses 6 dB into port 1, so the board seems non-reciprocal.",
    "stale-sweep": "The analyzer returns the previous sweep.",
    "reversed-sweep": "The analyzer returns a sweep's points in the reverse order.",
    "long-cable": "The analyzer's port 1 has 20 wavelengths more of cable, which the carrier does not show.",
}
_OF_SWITCH = {
    "stuck-switch": "The analyzer's port 2 stays on the board's port 2, whatever the switch reports.",
    "swapped-switch-ports": "The paths from the analyzer's port 2 to the board's ports 2 and 3 are crossed.",
}
_OF_RADIO = {
    "radio-misreads-gain": "The base station's radio applies only 0.8 dB of each dB of receive gain that it reports.",
    "radio-keeps-sending": "The base station's radio goes on sending its last burst, whatever its gain is set to.",
    "radio-loses-phase": "The base station's radio turns its receiving chains against each other in every capture.",
}
DEFECTS = types.MappingProxyType(
    {
        "stuck-cell": "The cell between the first input and the first antenna ignores what it is sent.",
        "swapped-ports": "The main board's ports 1 and 2 are crossed.",
        "transposed-upload": "The main board reads its cells by columns instead of by rows.",
        "early-acknowledgement": "A new slot is acknowledged while the cells have only half settled.",
        "missed-dac-update": "Every third update of the cells is lost, although the board reports it.",
        **_IN_FIRMWARE,
        **_OF_SIGNALS,
        "frozen-channel": "The channel emulator stays at its first block.",
        **_OF_ANALYZER,
        **_OF_SWITCH,
        **_OF_RADIO,
    }
)

# One requirement that catches each.
_CATCHES = {
    "B7": "stuck-cell transposed-upload missed-dac-update",
    "B8": "swapped-ports",
    "B3": "early-acknowledgement",
    "B11": "frame-off-by-one",
    "B2": "store-applies",
    "B5": "unsafe-safe-state reset-keeps-bias",
    "B1": "coarse-read-back",
    "B4": "ignored-checksum",
    "B6": "reconnect-resets",
    "S3": "stale-capture",
    "S1": "conjugated-receiver compressing-receiver",
    "S5": "swapped-channels",
    "S2": "wrong-byte-order unlocked-clock",
    "L1": "noisy-receiver",
    "S6": "conjugated-source",
    "S7": "late-capture",
    "S8": "skewed-chain",
    "C1": "frozen-channel",
    "B10": "analyzer-gain",
    "B9": "one-way-port",
    "A2": "stale-sweep stuck-switch swapped-switch-ports",
    "A3": "reversed-sweep",
    "B12": "long-cable",
    "R1": "radio-misreads-gain",
    "R2": "radio-keeps-sending",
    "R3": "radio-loses-phase",
}
CAUGHT_BY = {defect: number for number, defects in _CATCHES.items() for defect in defects.split()}


def needs_controller(defect: str | None) -> bool:
    return defect in _IN_FIRMWARE


def needs_analyzer(defect: str | None) -> bool:
    return defect in _OF_ANALYZER or defect in _OF_SWITCH


def needs_switch(defect: str | None) -> bool:
    return defect in _OF_SWITCH


def needs_radio(defect: str | None) -> bool:
    return defect in _OF_RADIO


def needs_waveforms(defect: str | None) -> bool:
    return defect in _OF_SIGNALS


def spoil_paths(defect: str | None, paths: Mapping[int, int]) -> Mapping[int, int]:
    """Where the analyzer's ports really lead. Two cannot reach the same cable."""
    if defect not in _OF_SWITCH or 1 not in paths:
        return paths
    reached = 1 if defect == "stuck-switch" else {1: 2, 2: 1}.get(paths[1], paths[1])
    others = {own: cable for own, cable in paths.items() if own != 1}
    return others if reached in others.values() else others | {1: reached}


def spoil_configuration(defect: str | None, info: BoardInfo, configuration: Configuration) -> Configuration:
    """What the cells really get."""
    if defect not in ("stuck-cell", "swapped-ports", "transposed-upload"):
        return configuration
    topology, crossed = info.topology, np.r_[1, 0, 2 : info.topology.ports]
    if isinstance(configuration, CellValues):
        cells = configuration.matrix()
        if defect == "stuck-cell":
            cells[0, topology.inputs] = cells[topology.inputs, 0] = 1j * Y0
        elif defect == "swapped-ports":
            cells = cells[np.ix_(crossed, crossed)]
        elif info.lossless:
            raise InputError("a reciprocal board of cell values is its own transpose, so this defect needs another")
        else:
            cells = cells.T
        return CellValues.from_matrix(cells, topology.inputs)
    if topology.kind == "numbered":
        raise InputError(f"the defect {defect} needs a board whose cells stand between its ports")
    first, second = topology.pairs.T
    if defect == "transposed-upload":
        return configuration[np.argsort(np.lexsort((first, second)))]
    codes = np.zeros((topology.ports, topology.ports), np.int64)
    codes[first, second] = codes[second, first] = configuration
    if defect == "stuck-cell":
        codes[0, topology.inputs] = (info.max_code or 0) // 5
        return np.asarray(codes[first, second])
    return np.asarray(codes[crossed[first], crossed[second]])


def half_way(info: BoardInfo, start: Configuration, end: Configuration) -> Configuration:
    return info.encoding.from_array((info.encoding.as_array(start) + info.encoding.as_array(end)) / 2)


def spoil_capture(defect: str | None, symbols: Array, noise_w: float, rng: np.random.Generator) -> Array:
    if defect == "conjugated-receiver":
        return symbols.conj()
    if defect == "late-capture":
        return np.roll(symbols, -1, axis=1)
    if defect == "swapped-channels":
        return np.asarray(symbols[np.r_[-1, 1 : len(symbols) - 1, 0][: len(symbols)]])
    if defect == "compressing-receiver":
        return np.asarray(symbols / np.sqrt(1 + power(symbols) / noise_w))
    if defect == "noisy-receiver":
        return np.asarray(symbols + np.sqrt(10 * noise_w) * complex_normal(rng, symbols.shape))
    return symbols


def spoil_downlink(defect: str | None, burst: Array) -> Array:
    if defect == "skewed-chain":
        return np.vstack([burst[:-1], np.pad(burst[-1, :-1], (1, 0))])
    return burst.conj() if defect == "conjugated-source" else burst


def spoil_scattering(defect: str | None, s: Array, over_carrier: Array) -> Array:
    """`over_carrier` holds the sweep's frequencies, as ratios."""
    if defect == "reversed-sweep":
        return s[::-1]
    if defect == "long-cable":
        delay = np.exp(-40j * np.pi * over_carrier)[:, None]
        s[:, 0] *= delay
        s[:, :, 0] *= delay
    if defect == "one-way-port":
        s[:, 0, 1:] /= 2
    return s * np.sqrt(2) if defect == "analyzer-gain" else s
