"""Real operations per block, counted as in the paper's Table I and Remarks 3 and 4."""

from collections.abc import Sequence

import attrs

from milac_hw.radio._precoding import WMMSE_STEPS


@attrs.frozen
class Operations:
    """Real arithmetic operations per coherence block, for one scheme and for the digital baseline.

    The paper leaves out normalisation and synthesis. The totals here include them.

    Attributes:
        estimation: Estimating the channel.
        beamforming: Forming the precoder, and applying it where that is done digitally.
        normalisation: Finding ‖W‖_F.
        digital_estimation, digital_beamforming, digital_normalisation: The same three for the digital baseline.
        synthesis: Tuning the board, and mixing the symbols digitally where the board needs that.
    """

    estimation: int
    beamforming: int
    normalisation: int
    digital_estimation: int
    digital_beamforming: int
    synthesis: int = 0
    digital_normalisation: int = 0

    @property
    def total(self) -> int:
        """Estimation, beamforming, normalisation and synthesis together."""
        return self.estimation + self.beamforming + self.normalisation + self.synthesis

    @property
    def digital_total(self) -> int:
        """The digital baseline's three counts together."""
        return self.digital_estimation + self.digital_beamforming + self.digital_normalisation


def precoder_operations(method: str, users: int, size: int) -> int:
    """Those that form a precoder of shape (size, K)."""
    steps = 2 * WMMSE_STEPS * 27 * users**3 * (method == "wmmse")
    return 0 if method == "matched" else 16 * users**2 * size + round(8 * users**3 / 3) + steps


def count_operations(
    scheme: str,
    antennas: int,
    dimension: int,
    group_ranks: Sequence[int],
    group_sizes: Sequence[int],
    coherence_symbols: int,
    *,
    estimator: str = "mmse",
    method: str = "rzf",
    single: bool = False,
    mixing: int = 0,
) -> Operations:
    """Count a block's real operations as the paper's Table I does, at 8 for each complex multiply-add.

    Args:
        scheme: The training scheme: "virtual", "global" or "digital".
        antennas: M.
        dimension: The dimension of the subspace in which the channel is estimated.
        group_ranks: The rank of each group's correlation matrix.
        group_sizes: The number of users in each group.
        coherence_symbols: The length of a block, in symbols.
        estimator: "mmse", "ls" or "perfect".
        method: "rzf", "rzf-equal", "zf", "matched" or "wmmse". All but "rzf" form their matrix digitally, which
            counts as beamforming. WMMSE is counted at its most steps.
        single: Whether one MiLAC precodes alone. It must first rebuild H from the low-dimensional estimate.
        mixing: The operations of the RF chains' digital matrices, which count as synthesis.
    """
    users = sum(group_sizes)

    def estimation(size: int) -> int:
        return 8 * size * users**2 + (8 * size**2 * users if estimator == "mmse" else 0)

    digital_estimation = 0 if estimator == "perfect" else estimation(antennas)
    digital_beamforming = precoder_operations(method, users, antennas) + 8 * users * antennas * (
        coherence_symbols - users
    )
    digital, norm = (digital_estimation, digital_beamforming), 4 * antennas * users
    if scheme == "digital":
        return Operations(*digital, norm, *digital, 0, norm)
    virtual = scheme == "virtual"
    entries = sum(r * k for r, k in zip(group_ranks, group_sizes, strict=True)) if virtual else dimension * users
    size = antennas if single else dimension
    by_gram = 8 * dimension * entries if virtual and len(group_ranks) > 1 and not single else 0
    beamforming = 6 * size * users + (8 * antennas * entries if single else 0)
    if method == "rzf":
        normalisation = by_gram + 8 * size * users**2 + 16 * users**3
    else:
        beamforming, normalisation = beamforming + by_gram + precoder_operations(method, users, size), 8 * users**3
    own_estimation = 0 if estimator == "perfect" else 8 * users * entries if virtual else estimation(dimension)
    return Operations(own_estimation, beamforming, normalisation, *digital, mixing, norm)
