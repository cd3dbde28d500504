"""Choosing the subspace that gives the best effective rate."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from milac_hw._arrays import energy
from milac_hw._errors import InputError
from milac_hw.planning._rate_model import RateModel
from milac_hw.radio._correlation import factor_eigenpairs, fix_phases
from milac_hw.radio._statistics import Group, Statistics, Subspace
from milac_hw.setup._schema import Setup

_MOST_CANDIDATES = 24
# A smaller subspace, or the cheaper virtual scheme, is taken where it loses less than this share of the rate.
_NEGLIGIBLE = 0.002
# Groups whose Γ has a smaller eigenvalue than this overlap too much for the virtual scheme.
_APART = 0.1
# Where the training's length is free too, a subspace is chosen for each of these.
_TRIED_REPEATS = (1, 4, 16, 64)


def _virtual(groups: Sequence[Group], dimension: int) -> Subspace | None:
    """Each group keeps its strongest eigenvector, and the strongest of all the others fill the rest."""
    owners = np.concatenate([np.full(group.rank - 1, index) for index, group in enumerate(groups)]).astype(int)
    order = np.argsort(-np.concatenate([group.eigenvalues[1:] for group in groups]), kind="stable")
    ranks = 1 + np.bincount(owners[order[: max(dimension - len(groups), 0)]], minlength=len(groups))
    kept = tuple(group.first(rank) for group, rank in zip(groups, ranks, strict=True))
    subspace = Subspace("virtual", kept, np.concatenate([group.basis for group in kept], axis=1))
    return subspace if subspace.spectrum is None or subspace.spectrum[0][0] > _APART else None


def best_subspace(statistics: Statistics, setup: Setup, most: int) -> Subspace:
    """Of at most `most` dimensions. Only whole frames are tried, since a part of one costs as much."""
    if setup.training.scheme == "digital":
        return Subspace("digital", statistics.groups, None)
    model, stated = RateModel(statistics, setup), setup.training.repeats
    tried = _TRIED_REPEATS if isinstance(stated, str) else (stated,)
    return max((_best_at(repeats, model, statistics, setup, most) for repeats in tried), key=lambda own: own[0])[1]


def _best_at(repeats: int, model: RateModel, statistics: Statistics, setup: Setup, most: int) -> tuple[float, Subspace]:
    groups, scheme, chains = statistics.groups, setup.training.scheme, setup.system.rf_chains
    snr = model.training.snr(repeats)
    # The directions in which the estimates, not the channels, have their energy.
    learnt = [g.root * np.sqrt(len(g.users) / (1 + 1 / (snr * g.eigenvalues))) for g in groups]
    factor = np.concatenate(learnt, axis=1)
    floor = min(1e-9 * min(snr, 1), 1e-3 * energy(factor) / factor.shape[1])
    joint = fix_phases(factor_eigenpairs(factor, floor)[1])
    most, rate = min(most, joint.shape[1]), functools.partial(model, repeats=repeats)
    frames = np.unique(np.geomspace(1, math.ceil(most / chains), 2 * _MOST_CANDIDATES).round().astype(int))
    rated: dict[str, list[tuple[float, Subspace]]] = {"virtual": [], "global": []}
    for dimension in np.minimum(frames * chains, most).tolist():
        if scheme != "global" and (virtual := _virtual(groups, dimension)) is not None:
            rated["virtual"].append((rate(virtual), virtual))
        if scheme != "virtual":
            rated["global"].append((rate(subspace := Subspace("global", groups, joint[:, :dimension])), subspace))
        if any(len(own) > 3 and own[-1][0] < own[-2][0] < own[-3][0] < own[-4][0] for own in rated.values()):
            break
    if not (candidates := rated["virtual"] + rated["global"]):
        raise InputError(
            'the groups\' subspaces overlap, so the virtual scheme cannot work; set training.scheme = "global"'
        )
    best = max(found for found, _ in candidates)
    return next(own for own in candidates if own[0] >= best - _NEGLIGIBLE * abs(best))
