"""Choosing the subspace: by a floor on the eigenvalues, or for the best effective rate."""

import functools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from milac_hw._arrays import Array, energy
from milac_hw._errors import InputError
from milac_hw._functions import UserFunction
from milac_hw._parts import arguments_of
from milac_hw.control._design import Design
from milac_hw.control._rate_model import RateModel
from milac_hw.radio._correlation import factor_eigenpairs, fix_phases
from milac_hw.radio._statistics import Group, Statistics, Subspace, choose_subspace, on_band

_MOST_CANDIDATES = 24
# A smaller subspace, or the cheaper virtual scheme, is taken where it loses less than this share of the rate.
_NEGLIGIBLE = 0.002
# Groups whose Γ has a smaller eigenvalue than this overlap too much for the virtual scheme.
_APART = 0.1
# Where the training's length is free too, a subspace is chosen for each of these.
_TRIED_REPEATS = (1, 4, 16, 64)


@functools.lru_cache(maxsize=8)
def _chosen(groups: tuple[Group, ...]) -> dict[object, Subspace]:
    """The subspaces that were chosen for these groups so far. A sweep asks for the same ones again and again."""
    return {}


def _scheme(design: Design) -> str:
    if not design.stages:
        return "digital"
    return "global" if isinstance(design.frames, UserFunction) or design.training.tie_frames else design.training.scheme


def uses_floor(design: Design) -> bool:
    is_known = isinstance(design.statistics, Statistics) and design.statistics.source.startswith("known")
    return design.training.rank_rule == "floor" or (design.training.rank_rule is None and is_known)


def _virtual(groups: Sequence[Group], dimension: int) -> Subspace | None:
    """Each group keeps its strongest eigenvector, and the strongest of all the others fill the rest."""
    owners = np.concatenate([np.full(group.rank - 1, index) for index, group in enumerate(groups)]).astype(int)
    order = np.argsort(-np.concatenate([group.eigenvalues[1:] for group in groups]), kind="stable")
    ranks = 1 + np.bincount(owners[order[: max(dimension - len(groups), 0)]], minlength=len(groups))
    kept = tuple(group.first(rank) for group, rank in zip(groups, ranks, strict=True))
    subspace = Subspace("virtual", kept, np.concatenate([group.basis for group in kept], axis=1))
    return subspace if subspace.spectrum is None or subspace.spectrum[0][0] > _APART else None


def _best_subspace(statistics: Statistics, design: Design, most: int) -> Subspace:
    """Of at most `most` dimensions. Only whole frames are tried, since a part of one costs as much."""
    model, stated = RateModel(statistics, design), design.training.repeats
    tried = _TRIED_REPEATS if isinstance(stated, str) else (stated,)
    return max((_best_at(repeats, model, statistics, design, most) for repeats in tried), key=lambda own: own[0])[1]


def _best_at(
    repeats: int, model: RateModel, statistics: Statistics, design: Design, most: int
) -> tuple[float, Subspace]:
    groups, scheme, chains = statistics.groups, _scheme(design), design.chains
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


def _ports(design: Design) -> int:
    """The most dimensions that the stages behind the tuned ones pass."""
    later = [
        name for route in design.routes if route.names for name in route.names[route.names.index(route.tuned) + 1 :]
    ]
    return min([design.antennas, *(design.stages[name].size[0] for name in later)])


def _choose(design: Design, statistics: Statistics, most: int) -> Subspace:
    scheme, floor = _scheme(design), design.training.rank_floor
    if uses_floor(design):
        subspace = choose_subspace([group.above(floor) for group in statistics.groups], scheme, floor)
    elif scheme == "digital":
        subspace = Subspace(scheme, statistics.groups, None)
    else:
        subspace = _best_subspace(statistics, design, design.antennas)
    return subspace if subspace.dimension <= most else _best_subspace(statistics, design, most)


def subspace_for(design: Design, told: Statistics) -> Subspace:
    """By the design's scheme and rank rule. It never depends on the drop of the users, since boards are sized by it."""
    statistics, most = on_band(told, design.band, design.frequency_hz), _ports(design)
    if told.origin is None:
        return _choose(design, statistics, most)
    statistics, known = attrs.evolve(statistics, path_gains=told.origin.usual_gains), _chosen(statistics.groups)
    arrays = statistics.path_gains, statistics.delays_s, statistics.delay_powers, design.band.used
    numbers = [getattr(design, field.name) for field in arguments_of(Design) if field.type in (int, float, int | None)]
    rated = (
        design.chains,
        design.training,
        design.downlink,
        *numbers,
        *(np.array(own).tobytes() for own in arrays if own is not None),
    )
    if uses_floor(design):
        if (plain := (_scheme(design), design.training.rank_floor)) not in known:
            known[plain] = _choose(design, statistics, design.antennas)
        if known[plain].dimension <= most:
            return known[plain]
    if (key := (_scheme(design), most, *rated)) not in known:
        known[key] = _choose(design, statistics, most)
    return known[key]


def within(subspace: Subspace, beams: Array) -> Subspace:
    """The subspace of a receiver that hears only through these orthonormal `beams`, with its strongest axes first."""
    seen = np.concatenate([math.sqrt(len(group.users)) * beams.T @ group.root for group in subspace.groups], axis=1)
    return Subspace("global", subspace.groups, fix_phases(beams.conj() @ np.linalg.svd(seen)[0]))
