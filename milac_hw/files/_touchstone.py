"""Touchstone files as scattering matrices at 50 Ω."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import attrs
import numpy as np

from milac_hw._arrays import Array, solve, transpose
from milac_hw._display import shown
from milac_hw._errors import InputError
from milac_hw.files._disk import PathLike, read_text, shipped_or_own
from milac_hw.files._foreign import refuse_binary, refuse_markers
from milac_hw.files._held import Held, packed
from milac_hw.files._interpolation import interpolate
from milac_hw.files._output import write_text
from milac_hw.files._port_comments import RENORMALISE
from milac_hw.files._reading import reading
from milac_hw.files._touchstone_text import NetworkData, parse_touchstone

if TYPE_CHECKING:
    import skrf

OptionalNetwork: TypeAlias = "PathLike | Touchstone | skrf.Network | None"
_UNNAMED = "the data"
_SUFFIX = re.compile(r"\.(?:[sygzh](\d+)p|ts)", re.IGNORECASE)
# Two measurements of one frequency, as where the segments of a sweep meet, may differ by this much.
_REPEATABILITY = 0.01
# A difference in S that is no larger than a field solver's own error.
_WAVES_AGREE = 0.01


@shown
@attrs.frozen(eq=False)
class Touchstone:
    """A network's scattering matrices at 50 Ω, so that b = S·a. It serves wherever a key names a Touchstone file.

    Between frequencies, a cubic is laid through the four nearest points of each entry, without its delay. That is
    refused where S departs from a straight line by more than 2%, or where a phase lags by more than 120° in one step,
    or leads by more than 30°.

    Attributes:
        frequency_hz: The frequencies in ascending order, (F,), in Hz.
        s: S at each of them, (F, N, N), with the ports in the file's order.
        source: What messages call it, such as its file's name.
        port_names: What the file's comments call the N ports, or nothing.
        reference: In words, the impedances that the file's own numbers refer to.
    """

    frequency_hz: Array
    s: Array
    source: str = _UNNAMED
    port_names: tuple[str, ...] = ()
    reference: str = "50 Ω"

    def at(self, frequency_hz: float) -> Array:
        """S at one frequency, interpolated with the delay removed, but never extrapolated or from a coarse sweep.

        Args:
            frequency_hz: A frequency within the sweep, in Hz.

        Returns:
            S, (N, N).
        """
        known = self.frequency_hz
        nearest = int(np.abs(known - frequency_hz).argmin())
        if abs(known[nearest] - frequency_hz) <= 1e-12 * frequency_hz:
            return np.asarray(self.s[nearest])
        if not known[0] < frequency_hz < known[-1]:
            raise InputError(
                f"{self.source} covers {known[0]:.9g} to {known[-1]:.9g} Hz, which leaves out {frequency_hz:.9g} Hz"
            )
        return interpolate(known, self.s, frequency_hz, self.source)


def is_touchstone(path: Path) -> bool:
    return _SUFFIX.fullmatch(path.suffix) is not None


def _to_s(data: Array, parameter: str, z0: Array, normalised: bool) -> Array:
    """Write N excitations as voltages and currents, which no ideal open or short makes singular."""
    identity = np.broadcast_to(np.eye(data.shape[-1]), data.shape)
    if parameter == "s":
        voltage, current = identity + data, identity - data
    else:
        if parameter in "hg" and data.shape[-1] != 2:
            raise InputError("H and G parameters exist only for two ports")
        gives_voltage = np.array(
            {"z": [[True]], "y": [[False]], "h": [[True], [False]], "g": [[False], [True]]}[parameter]
        )
        voltage, current = np.where(gives_voltage, data, identity), np.where(gives_voltage, identity, data)
    if normalised:
        voltage, current = voltage * np.sqrt(z0)[..., None], current / np.sqrt(z0)[..., None]
    return transpose(solve(transpose(voltage + 50 * current), transpose(voltage - 50 * current)))


def _from_complex_references(data: NetworkData) -> Array:
    """The kinds of wave differ here, so a file must name its kind unless the difference is small."""
    from skrf.network import renormalize_s

    kinds = [data.waves] if data.waves else ["traveling", "power", "pseudo"]
    s, *others = (np.asarray(renormalize_s(data.matrices, data.z0, 50, "power", kind)) for kind in kinds)
    if (doubt := max((np.abs(other - s).max() for other in others), default=0)) > _WAVES_AGREE:
        raise InputError(
            "its ports have complex impedances, but it does not say whether it holds power waves, pseudo-waves or "
            f"travelling waves, which differ by {doubt:.2g} in S; {RENORMALISE}, or add the line "
            "'! S-parameter uses the power definition' (or pseudo, or traveling, as your solver has it)"
        )
    return s


def _describe_references(data: NetworkData) -> str:
    low, high = data.z0.real.min(), data.z0.real.max()
    resistance = f"{low:.4g} Ω" if low == high else f"{low:.4g} to {high:.4g} Ω"
    if not data.z0.imag.any():
        return resistance
    waves = f"{data.waves} waves" if data.waves else f"any kind of wave, since all agree within {_WAVES_AGREE}"
    return f"{resistance} with up to {np.abs(data.z0.imag).max():.3g} Ω of reactance, for {waves}"


def _without_repeats(frequency_hz: Array, s: Array) -> tuple[Array, Array]:
    distinct, first, counts = np.unique(frequency_hz, return_index=True, return_counts=True)
    if len(distinct) == len(s):
        return frequency_hz, s
    mean = np.add.reduceat(s, first) / counts[:, None, None]
    spread = np.abs(s - np.repeat(mean, counts, axis=0)).max(axis=(1, 2))
    if 2 * spread.max() > _REPEATABILITY:
        repeated = frequency_hz[spread.argmax()]
        raise InputError(f"its frequencies do not ascend: {repeated:.9g} Hz is repeated with other values")
    return distinct, mean


def _at_50_ohm(data: NetworkData, source: str) -> Touchstone:
    if data.parameter == "s" and (data.z0 == 50).all():
        s = data.matrices
    elif not data.z0.imag.any():
        s = _to_s(data.matrices, data.parameter, data.z0.real, data.normalised)
    elif data.parameter == "s":
        s = _from_complex_references(data)
    else:
        raise InputError("only S parameters can have complex reference impedances")
    return Touchstone(*_without_repeats(data.frequency_hz, s), source, data.port_names, _describe_references(data))


def read_touchstone(path: PathLike) -> Touchstone:
    """Read S, Y, Z, H or G data in any unit, format and reference impedance.

    Comments give port names ("! Port[1] = sma1", and CST's and Sigrity's forms), port impedances ("! Port Impedance",
    or Sonnet's "! TERM") and the kind of wave ("! S-parameter uses the power definition"). A file is refused if its S
    at 50 Ω cannot be known. HFSS does not write the kind of wave, so add that comment if its impedances are complex.
    Mixed-mode data is refused too.

    Args:
        path: A Touchstone file of version 1 or 2, or the value of a setup's key that takes one.

    Returns:
        The network's S at 50 Ω.
    """
    if isinstance(path, Held):
        header, arrays = path.content("network")
        return Touchstone(arrays["frequency_hz"], arrays["s"], str(path), tuple(header["names"]), header["reference"])
    path = shipped_or_own(path)
    suffix = _SUFFIX.fullmatch(path.suffix)
    with reading(path, "Touchstone"):
        refuse_binary(path)
        data = parse_touchstone(read_text(path), int(suffix[1]) if suffix and suffix[1] else None)
        return _at_50_ohm(data, str(path))


def _check_sweep(frequency_hz: Array, s: Array, port_names: Sequence[str]) -> None:
    """What the parser sees to in a file."""
    if frequency_hz.ndim != 1 or not s.size or s.shape != (len(frequency_hz), *s.shape[-1:] * 2):
        raise InputError(f"the network's S has shape {s.shape}, not ({frequency_hz.size} frequencies, ports, ports)")
    if not (np.isfinite(s).all() and np.isfinite(frequency_hz).all()):
        raise InputError("the network holds NaN or infinity")
    refuse_markers(s)
    if (np.diff(frequency_hz) < 0).any():
        raise InputError("the network's frequencies do not ascend")
    if len(port_names) not in (0, s.shape[1]):
        raise InputError(f"the network has {s.shape[1]} ports, but {len(port_names)} port names")


def from_network(network: "skrf.Network") -> Touchstone:
    """A network of scikit-rf, with its reference impedances, its kind of wave and its ports' names."""
    if not np.size(getattr(network, "s", ())):
        raise InputError("the network is empty")
    names = () if network.port_names is None else tuple(map(str, network.port_names))
    _check_sweep(network.f, network.s, names)
    if (network.port_modes != "S").any():
        raise InputError("the network has mixed-mode ports; convert it to single-ended ones")
    if not (network.z0.real > 0).all():
        raise InputError("the network's reference impedances must have a resistance above 0")
    data = NetworkData(
        frequency_hz=network.f,
        matrices=network.s,
        parameter="s",
        z0=network.z0,
        normalised=True,
        waves=network.s_def,
        port_names=names if any(names) else (),
    )
    return _at_50_ohm(data, network.name or "")


@packed.register
def _held(network: Touchstone) -> Held:
    frequency_hz, s = np.asarray(network.frequency_hz, float), np.asarray(network.s, complex)
    _check_sweep(frequency_hz, s, network.port_names)
    frequency_hz, s = _without_repeats(frequency_hz, s)
    name = f"{s.shape[1]}-port"
    if network.source not in ("", _UNNAMED):
        name += f" {Path(network.source).name}"
    header = {"names": list(network.port_names), "reference": network.reference}
    return Held("network", name, header, {"frequency_hz": frequency_hz, "s": s})


def write_touchstone(path: Path, frequency_hz: float, s: Array, comment: str) -> None:
    """One frequency as Touchstone 1, at full precision."""
    rows = [s.T.ravel()] if len(s) == 2 else list(s)
    lines = [
        " ".join(f"{value.real!r} {value.imag!r}" for value in row[start : start + 4].astype(complex).tolist())
        for row in rows
        for start in range(0, len(row), 4)
    ]
    write_text(path, f"! {comment}\n# Hz S RI R 50\n{frequency_hz!r} " + "\n".join(lines) + "\n")


def as_network(frequencies_hz: Array, s: Array) -> "skrf.Network":
    import skrf

    return skrf.Network(frequency=skrf.Frequency.from_f(frequencies_hz, unit="Hz"), s=s, z0=50)
