"""Radio channels and their statistics, with the estimators and precoders that use them."""

__all__ = [
    "Channel",
    "Context",
    "Covariances",
    "EqualPowerZeroForcing",
    "GaussianScattering",
    "Group",
    "LaplaceScattering",
    "Learned",
    "LeastSquares",
    "MatchedFilter",
    "MinimumMeanSquare",
    "OneRing",
    "PerfectEstimate",
    "RegularisedZeroForcing",
    "Snapshots",
    "Statistics",
    "Subspace",
    "Uncorrelated",
    "WeightedMinimumMeanSquare",
    "ZeroForcing",
]

from milac_hw._functions import Context
from milac_hw.radio._channel import Channel
from milac_hw.radio._estimation import LeastSquares, MinimumMeanSquare, PerfectEstimate
from milac_hw.radio._fading import Covariances, Uncorrelated
from milac_hw.radio._learning import Learned
from milac_hw.radio._precoding import (
    EqualPowerZeroForcing,
    MatchedFilter,
    RegularisedZeroForcing,
    WeightedMinimumMeanSquare,
    ZeroForcing,
)
from milac_hw.radio._recordings import Snapshots
from milac_hw.radio._scattering import GaussianScattering, LaplaceScattering, OneRing
from milac_hw.radio._statistics import Group, Statistics, Subspace
