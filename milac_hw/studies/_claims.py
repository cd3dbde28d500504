"""The claims of the paper's Section V, each beside the value found.

Where the paper says "nearly" or "little", `test` states the number that we take it to mean.
"""

from collections.abc import Iterator

import attrs
import numpy as np

from milac_hw._arrays import Array
from milac_hw.studies._paper import LARGE_G, POWERS_DBM, SMALL_G, SNRS_DB, PaperData


@attrs.frozen
class Claim:
    """One of the paper's claims, checked against our simulation.

    Attributes:
        claim: What the paper says.
        test: What must hold for that to be true.
        found: What the simulation gave, with its unit.
        passed: Whether the test holds.
    """

    claim: str
    test: str
    found: str
    passed: bool = attrs.field(converter=bool)


def _span(values: Array, unit: str, digits: int = 2) -> str:
    low, high = (f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return (low if low == high else f"{low} to {high}") + unit


def _gap_closed(data: PaperData, result: str, groups: int, at: int) -> float:
    """How far MiLAC LS gets from digital LS towards digital MMSE."""
    own, low, high = (
        data.curve(result, groups, *which)[at] for which in (("MiLAC", "ls"), ("digital", "ls"), ("digital", "mmse"))
    )
    return float((own - low) / (high - low))


def _closeness(data: PaperData, result: str, what: str, at: int, where: str) -> Iterator[Claim]:
    near, far = (_gap_closed(data, result, groups, at) for groups in (2, 8))
    gap = f"of the gap from digital LS to digital MMSE at {where}"
    yield Claim(
        f"G = 2: MiLAC LS nearly matches digital MMSE in {what}", f"closes over 80% {gap}", f"{near:.0%}", near > 0.8
    )
    yield Claim(f"G = 8: MiLAC LS approaches digital LS in {what}", f"closes under 50% {gap}", f"{far:.0%}", far < 0.5)


def _both(data: PaperData, result: str, system: str, estimator: str) -> Array:
    return np.concatenate([data.curve(result, groups, system, estimator) for groups in (2, 8)])


def _estimation(data: PaperData) -> Iterator[Claim]:
    schemes = [str(data.count("scheme", groups)[0]) for groups in SMALL_G + LARGE_G]
    expected = ["virtual"] * len(SMALL_G) + ["global"] * len(LARGE_G)
    yield Claim(
        "Subspaces overlap for G = 8, 16 but not 1, 2, 4",
        "the scheme that auto takes",
        ", ".join(schemes),
        schemes == expected,
    )
    theory, simulated = (
        np.abs(_both(data, name, "MiLAC", "mmse") - _both(data, name, "digital", "mmse")).max()
        for name in ("nmse_theory_db", "nmse_db")
    )
    yield Claim(
        "MiLAC MMSE has digital MMSE's error",
        "within 0.001 dB in closed form and 0.1 dB simulated",
        f"{theory:.0e} dB, {simulated:.3f} dB",
        theory < 1e-3 and simulated < 0.1,
    )
    gain = _both(data, "nmse_db", "digital", "ls") - _both(data, "nmse_db", "MiLAC", "ls")
    yield Claim("MiLAC LS has less error than digital LS", "at every SNR", _span(gain, " dB less"), gain.min() > 0)
    yield from _closeness(data, "nmse_db", "NMSE", SNRS_DB.index(0), "0 dB")


def _factors(data: PaperData, name: str, regime: tuple[int, ...], estimators: tuple[str, ...] = ("mmse",)) -> Array:
    """Digital over MiLAC operations, (estimators, groups, M)."""
    return np.array(
        [[data.count(f"digital_{name}", g, e) / data.count(name, g, e) for g in regime] for e in estimators]
    )


def _headline(data: PaperData, name: str, factor: int, groups: int, saving: str) -> Iterator[Claim]:
    factors = _factors(data, name, SMALL_G)[0].max(axis=1)
    best = SMALL_G[factors.argmax()]
    saved = (data.count(f"digital_{name}", best) - data.count(name, best))[-1]
    yield Claim(
        f"Up to {factor}× fewer {name} operations, for G = {groups}",
        "the largest factor, rounded",
        f"{factors.max():.0f}× for G = {best}, r = {data.count('dimension', best)[-1]}",
        (round(factors.max()), best) == (factor, groups),
    )
    yield Claim(f"That saves {saving} operations", "to three digits", f"{saved:.2e}", f"{saved:.2e}" == saving)


def _insensitive(data: PaperData, name: str) -> Claim:
    change = np.abs(data.count(name, 16) / data.count(name, 8) - 1).max()
    return Claim(
        f"Large G: {name} cost varies little with G", "under 5% from G = 8 to 16", f"{change:.1%}", change < 0.05
    )


def _estimation_cost(data: PaperData) -> Iterator[Claim]:
    small, large = (_factors(data, "estimation", regime, ("ls", "mmse")) for regime in (SMALL_G, LARGE_G))
    yield Claim(
        "Small G: estimation costs far less than digital", "over 5× at every M", _span(small, "×", 1), small.min() > 5
    )
    yield from _headline(data, "estimation", 1540, 4, "5.41e+08")
    one, two, four = (data.count("estimation", groups)[-1] for groups in SMALL_G)
    yield Claim(
        "Its cost falls from G = 1 to 2, and changes little from 2 to 4",
        "at M = 2048, the second change is under half the first",
        f"{two / one - 1:+.0%}, {four / two - 1:+.0%}",
        abs(four - two) < (one - two) / 2,
    )
    yield Claim(
        "Large G: estimation costs less than digital, by a smaller factor",
        "over 1×, and under the factors of small G",
        _span(large, "×", 1),
        large.min() > 1 and large.max() < small.min(),
    )
    yield _insensitive(data, "estimation")


def _rates(data: PaperData) -> Iterator[Claim]:
    def change(result: str, groups: int, estimator: str) -> Array:
        own, digital = (data.curve(result, groups, system, estimator) for system in ("MiLAC", "digital"))
        return np.asarray(100 * (own / digital - 1))

    for estimator, tolerance in (("perfect", 1e-4), ("mmse", 1.0)):
        apart = max(np.abs(change("sum_rate", groups, estimator)).max() for groups in (2, 8))
        claim = f"With {estimator.replace('mmse', 'MMSE')} CSI, MiLAC has the digital sum rate"
        yield Claim(claim, f"within {tolerance:g}% at every P_T", f"{apart:.2g}%", apart < tolerance)
    gain = np.array([change("sum_rate", groups, "ls") for groups in (2, 8)])
    yield Claim("With LS CSI, MiLAC has the higher sum rate", "at every P_T", _span(gain, "% more", 0), gain.min() > 0)
    usual = POWERS_DBM.index(30)
    yield from _closeness(data, "sum_rate", "sum rate", usual, "30 dBm")
    two, eight = (-change("effective_sum_rate", groups, "perfect") for groups in (2, 8))
    yield Claim("G = 2: training costs little effective rate", "under 5%", _span(two, "%", 1), two.max() < 5)
    yield Claim("G = 8: training costs more", "more than for G = 2", _span(eight, "%", 1), eight.min() > two.max())
    ls = change("effective_sum_rate", 8, "ls")
    yield Claim(
        "G = 8: MiLAC LS has a slightly lower effective rate than digital LS",
        "0 to 10% lower at 30 dBm",
        f"{ls[usual]:+.1f}% ({_span(ls, '%', 1)} over P_T)",
        -10 < ls[usual] < 0,
    )


def _beamforming_cost(data: PaperData) -> Iterator[Claim]:
    factors = _factors(data, "beamforming", SMALL_G + LARGE_G)
    yield Claim(
        "Beamforming costs far less than digital",
        "over 100× at every M and G",
        _span(factors, "×", 0),
        factors.min() > 100,
    )
    yield from _headline(data, "beamforming", 16108, 1, "3.97e+08")
    counts = np.array([data.count("beamforming", groups) for groups in SMALL_G])
    found = ", ".join(map(str, counts[:, -1])) + " at M = 2048"
    yield Claim("Small G: beamforming cost rises with G", "at every M", found, (np.diff(counts, axis=0) > 0).all())
    yield _insensitive(data, "beamforming")


def check_claims(data: PaperData) -> list[Claim]:
    return [*_estimation(data), *_estimation_cost(data), *_rates(data), *_beamforming_cost(data)]
