"""The host's operations in one block of a setup, without the tuning. docs/studies.md explains them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs

from milac_hw.planning._loop import Framing
from milac_hw.radio._combs import Combs
from milac_hw.radio._operations import Operations, count_operations, precoder_operations
from milac_hw.setup._schema import Setup
from milac_hw.tuning._digital import whitening_operations


class Counts(NamedTuple):
    """Those `on_symbols` are spent as the data is sent, so they delay no precoder."""

    operations: Operations
    on_symbols: int


def carrier_counts(setup: Setup, framing: Framing, repeats: int) -> Counts:
    system, subspace, models, chains = setup.system, framing.subspace, framing.models, framing.chains
    users, frames, mixing = system.users, framing.frames, 0
    unmixed = setup.precoding.power == "radiated" and not setup.precoding.renew_digital
    if models and not (models["main"].exact and unmixed):
        each = 8 * chains if setup.board.mixing == "full" else 6
        mixing = each * users * (system.coherence_symbols - frames * users * repeats + chains * frames)
    counts = count_operations(
        subspace.scheme,
        system.antennas,
        subspace.dimension,
        [group.rank for group in subspace.groups],
        [len(group.users) for group in subspace.groups],
        system.coherence_symbols,
        estimator=setup.training.estimator,
        method=setup.precoding.method,
        single=setup.precoding.architecture == "single",
        mixing=mixing,
    )
    repeated = users * (repeats - 1)
    counts = attrs.evolve(counts, estimation=counts.estimation + 2 * chains * frames * repeated)
    if models:
        return Counts(counts, mixing)
    beamforming = counts.beamforming - 8 * users * system.antennas * repeated
    if repeated:
        counts = attrs.evolve(
            counts, beamforming=beamforming, digital_estimation=counts.estimation, digital_beamforming=beamforming
        )
    return Counts(counts, 8 * users * system.antennas * (system.coherence_symbols - users * repeats))


def fft_operations(subcarriers: int) -> int:
    return round(5 * subcarriers * math.log2(subcarriers))


def _estimator_operations(setup: Setup, combs: Combs, modes: int, rank: int, rows: int, *, varies: bool) -> int:
    """For one user, whose estimate has as many coordinates as it has `rows`. The frames may vary across the band."""
    pilots, used = -(-combs.band.count * combs.shifts // combs.period), combs.band.count
    if setup.training.estimator == "perfect":
        return 0
    both_ends = pilots * rows * combs.code + used * modes * rows
    if setup.training.estimator != "mmse":
        return 8 * (both_ends + pilots * modes * rows + used * rows**2 * varies)
    if varies:
        return 8 * (both_ends + pilots * rank * (rows + modes) + (modes * rank) ** 2 + modes * rank * rows)
    return 8 * (both_ends + pilots * modes * rows + 2 * modes * rank * rows)


def band_counts(setup: Setup, framing: Framing, combs: Combs, modes: Sequence[int]) -> Counts:
    """Each RF chain takes an FFT of each OFDM symbol, and each used subcarrier has its own matrices.

    `modes` are the numbers of the users' delay modes.
    """
    system, subspace, band, method = setup.system, framing.subspace, combs.band, setup.precoding.method
    antennas, users, used, fft = system.antennas, system.users, band.count, fft_operations(band.subcarriers)

    def training(chains: int, frames: int, rows: Sequence[int], *, varies: bool) -> int:
        estimator = sum(
            _estimator_operations(setup, combs, modes[user], group.rank, own, varies=varies)
            for group, own in zip(subspace.groups, rows, strict=True)
            for user in group.users
        )
        averaging = 2 * used * combs.code * (combs.repeats - combs.shifts)
        return estimator + chains * frames * (combs.symbols * fft + averaging)

    def sending(chains: int, frames: int) -> int:
        symbols = system.coherence_symbols / band.symbol_samples - frames * combs.symbols
        return round(symbols * chains * (8 * used * users + fft))

    estimation = training(antennas, 1, [antennas] * len(subspace.groups), varies=False)
    beamforming, norm = (
        used * precoder_operations(method, users, antennas) + sending(antennas, 1),
        4 * used * antennas * users,
    )
    digital = estimation, beamforming
    if not framing.models:
        return Counts(Operations(*digital, norm, *digital, 0, norm), sending(antennas, 1))
    chains, frames, rows = framing.chains, framing.frames, [own.stop - own.start for own in subspace.rows]
    estimation = training(chains, frames, rows, varies=not framing.models["main"].flat)
    estimation += 8 * used * frames * chains**2 * combs.code * combs.shifts
    entries = sum(own * len(group.users) for own, group in zip(rows, subspace.groups, strict=True))
    each = 8 * antennas * (entries + chains * users) + precoder_operations(method, users, chains)
    each += whitening_operations(antennas, chains, users) * (setup.precoding.power == "radiated")
    on_symbols = sending(chains, frames)
    return Counts(
        Operations(estimation, used * each, 4 * used * chains * users, *digital, on_symbols, norm), on_symbols
    )
