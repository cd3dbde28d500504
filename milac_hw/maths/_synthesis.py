"""From a wanted matrix to a board's configuration, and what that configuration really gives."""

import attrs
import numpy as np

from milac_hw._errors import InputError
from milac_hw.maths._arrays import Array, decibels, energy, orthonormal_span, power
from milac_hw.maths._lossless import lossless_candidates
from milac_hw.maths._model import BoardModel, Configuration
from milac_hw.maths._network import Y0, Load, terminate
from milac_hw.maths._optimiser import optimise_codes
from milac_hw.maths._values import CellValues, one_way_cells

DEFAULT_LOSS_WEIGHT = 2e-5
# A target counts as reached with an error below the first and a loss below the second.
_REACHED_ERROR_DB = -30.0
REACHED_LOSS_DB = 30.0


@attrs.frozen(eq=False)
class Synthesis:
    """A configuration, and how near `realised @ digital` comes to the target.

    `realised` (M, inputs) is the transmission S21 to the antennas, under load. `digital`
    (inputs, streams) belongs on the RF chains. `error_db` is ‖realised·digital − target‖² over
    ‖target‖², and `insertion_loss_db` is ‖digital‖² over the power delivered. `saturated` lists
    the cells at an end of their range. `advice` is None where the target was reached.
    """

    configuration: Configuration
    realised: Array
    digital: Array
    error_db: float
    insertion_loss_db: float
    saturated: Array
    advice: str | None = None


def digital_matrix(realised: Array, target: Array, mixing: str) -> Array:
    """The least-squares D in realised·D ≈ target: any matrix for "full", a diagonal for "phase"."""
    if mixing == "full":
        return np.linalg.lstsq(realised, target, rcond=1e-10)[0]
    used = realised[:, : target.shape[1]]
    strengths = power(used).sum(axis=0)
    gains = (used.conj() * target).sum(axis=0) / np.where(strengths > 0, strengths, 1)
    diagonal: Array = np.eye(realised.shape[1], target.shape[1]) * gains
    return diagonal


def _achieved(configuration: Configuration, realised: Array, digital: Array, target: Array, load: Load) -> Synthesis:
    waves = realised @ digital
    delivered = energy(waves)
    if load.through is None and load.reflection is not None:
        delivered -= energy(load.reflection @ waves)
    error_db = decibels(energy(waves - target) / energy(target))
    loss_db = decibels(energy(digital)) - decibels(delivered) if waves.any() else -decibels(0)
    return Synthesis(configuration, realised, digital, error_db, loss_db, np.zeros(0, int))


def _predict(model: BoardModel, configuration: Configuration, target: Array, mixing: str, load: Load) -> Synthesis:
    _, realised = terminate(model.scattering(configuration), model.topology.inputs, load)
    return _achieved(configuration, realised, digital_matrix(realised, target, mixing), target, load)


def _ideal(model: BoardModel, target: Array, load: Load) -> Synthesis:
    """Its outputs are matched, so what the load reflects never returns."""
    wanted = load.undo(target)
    norm = float(np.linalg.norm(wanted, 2)) or 1.0
    s21 = np.zeros((len(wanted), model.topology.inputs), complex)
    s21[:, : target.shape[1]] = wanted / norm
    digital = norm * np.eye(model.topology.inputs, target.shape[1], dtype=complex)
    return _achieved(one_way_cells(s21), load.forward(s21), digital, target, load)


def _lossless(model: BoardModel, target: Array, mixing: str, load: Load) -> Synthesis:
    inputs, outputs = model.topology.inputs, model.topology.outputs
    loading = load.admittance(outputs)
    readout = load.forward(np.eye(outputs) + loading) / 2
    wanted = np.linalg.lstsq(readout, target, rcond=1e-10)[0]
    if not wanted.any():
        raise InputError("the next stage passes nothing of this target")
    # No board can reach what the next stage does not pass.
    floor = energy(readout @ wanted - target) / energy(target)
    if mixing == "full":
        # Orthonormal in delivered power, so that the board reflects nothing.
        wanted = orthonormal_span(wanted)
        powers, axes = np.linalg.eigh(wanted.conj().T @ (loading + loading.conj().T) @ wanted)
        wanted = wanted @ (axes / np.sqrt(powers)) @ axes.conj().T
    else:
        norms = np.linalg.norm(wanted, axis=0)
        wanted = wanted / np.where(norms > 0, norms, 1)
    voltages = np.zeros((outputs, inputs), complex)
    voltages[:, : wanted.shape[1]] = wanted
    results = []
    for susceptance in lossless_candidates(model.topology, voltages, loading):
        cells = CellValues.from_admittance(1j * Y0 * susceptance, inputs)
        results.append(_predict(model, cells, target, mixing, load))
        if results[-1].error_db < decibels(1e-21 + 1.001 * floor):
            break
    return min(results, key=lambda result: result.error_db)


def _advice(model: BoardModel, result: Synthesis, mixing: str) -> str | None:
    if result.error_db <= _REACHED_ERROR_DB and result.insertion_loss_db <= REACHED_LOSS_DB:
        return None
    remedies = []
    if mixing != "full":
        remedies.append('mixing = "full"')
    if model.curves is not None:
        if len(result.saturated):
            remedies.append(f"a wider tuning range (cells at a limit: {len(result.saturated)})")
        if model.curves.max_code < 255:
            remedies.append("more bits")
        if model.curves.shared.real.any():
            remedies.append("cells of higher Q")
        if not model.curves.responsive.all():
            remedies.append("mending the stuck and dead cells")
    if model.topology.kind != "full":
        remedies.append("a fully connected board")
    return (
        f"the target is out of reach: the error is {result.error_db:.1f} dB at {result.insertion_loss_db:.1f} dB "
        f"of insertion loss. What would help: {'; '.join(remedies) or 'more inputs, or fewer streams'}"
    )


def assess_codes(model: BoardModel, codes: Array, target: Array, mixing: str, load: Load) -> Synthesis:
    """What given codes achieve."""
    result = _predict(model, codes, target, mixing, load)
    if (curves := model.curves) is not None:
        by_cell = codes if model.wiring is None else codes[model.wiring]
        saturated = np.flatnonzero(((by_cell == 0) | (by_cell == curves.max_code)) & curves.responsive)
        result = attrs.evolve(result, saturated=saturated)
    return attrs.evolve(result, advice=_advice(model, result, mixing))


def synthesise(
    target: Array,
    model: BoardModel,
    *,
    mixing: str = "full",
    load: Load | None = None,
    loss_weight: float = DEFAULT_LOSS_WEIGHT,
    start: Array | None = None,
    thorough: bool = True,
) -> Synthesis:
    """Configure a board so that S21·digital ≈ target, which is (M, streams ≤ inputs).

    The RF chains absorb any matrix with `mixing` = "full", which leaves only the target's span
    to the board, or a gain and phase each with "phase". `load` is the antennas or the next
    stage. For boards that take codes, a larger `loss_weight` buys less insertion loss with more
    error, `start` gives codes to refine, and a `thorough` search starts again if the error is poor.
    """
    load, topology = load or Load(), model.topology
    target = np.asarray(target, complex)
    rows = topology.outputs if load.through is None else len(load.through)
    if target.ndim != 2 or len(target) != rows or target.shape[1] > topology.inputs:
        raise InputError(f"the target has shape {target.shape}, but this board gives {rows}×{topology.inputs}")
    if not np.isfinite(target).all() or not target.any():
        raise InputError("the target must be finite and not all zeros")
    if mixing not in ("full", "phase"):
        raise InputError(f'mixing must be "full" or "phase", not {mixing!r}')
    if model.curves is not None:
        codes = optimise_codes(model, target, mixing, load, loss_weight, start, thorough)
        return assess_codes(model, codes, target, mixing, load)
    if model.cell == "lossless":
        result = _lossless(model, target, mixing, load)
        return attrs.evolve(result, advice=_advice(model, result, mixing))
    return _ideal(model, target, load)
