"""Parameter sweeps, the comparison of architectures, and the paper's results."""

from milac_hw.studies._claims import Claim
from milac_hw.studies._compare import compare
from milac_hw.studies._comparison import Comparison
from milac_hw.studies._means import interval
from milac_hw.studies._reproduce import reproduce
from milac_hw.studies._sweep import sweep
from milac_hw.studies._table import Sweep

__all__ = ["Claim", "Comparison", "Sweep", "compare", "interval", "reproduce", "sweep"]
