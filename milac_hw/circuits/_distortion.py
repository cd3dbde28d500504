"""Third-order distortion of varactors, by a Volterra series that includes the second harmonic's mixing."""

import math

import numpy as np

from milac_hw._arrays import Array, power
from milac_hw.circuits._cells import Branch
from milac_hw.circuits._circuit import Solution
from milac_hw.circuits._network import Y0


def _divider(tuned: Branch, frequency_hz: float) -> tuple[Array, Array]:
    """The share of a cell's voltage that its capacitor gets, and the impedance there with the cell shorted."""
    omega = 2 * math.pi * frequency_hz
    share = tuned.admittance(frequency_hz) * tuned.elastance_per_f / (1j * omega)
    return share[:, None], (share * (tuned.resistance_ohm + 1j * omega * tuned.inductance_h))[:, None]


def third_order(
    carrier: Solution,
    harmonic: Solution | None,
    tuned: Branch,
    curvature: tuple[Array, ...],
    frequency_hz: float,
    incident: Array,
) -> Array:
    """The waves (N, n) that leave at the carrier, beyond the linear ones, for incident waves in peak volts.

    The bias holds each junction still at the envelope's frequencies. Without `harmonic`, the
    board at twice the carrier, the cells count as shorted there.
    """
    second, third = (part[:, None] for part in curvature)
    omega, (share, _) = 2 * math.pi * frequency_hz, _divider(tuned, frequency_hz)
    volts = share * (2 * carrier.excitation.T @ incident)
    doubled, (doubled_share, own) = 1j * omega * second * volts**2, _divider(tuned, 2 * frequency_hz)
    doubled_volts = -own * doubled
    if harmonic is not None:
        doubled_volts -= doubled_share * harmonic.impedance(doubled_share * doubled) / Y0
    charge = 0.75 * third * power(volts) * volts + second * volts.conj() * doubled_volts
    return np.asarray(-carrier.transfer @ (1j * omega * share * charge) / Y0)
