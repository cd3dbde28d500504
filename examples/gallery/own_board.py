"""
What if my hardware is not one of yours?
========================================

A new tunable part is a ``CellLaw``, which gives its branches for each code. It then has every feature that varactors
have.
"""

import attrs
import matplotlib.pyplot as plt
import numpy as np

from milac_hw import load_setup
from milac_hw.boards import BoardKind, Codes
from milac_hw.circuits import Branch, CellLaw
from milac_hw.maths import Topology
from milac_hw.studies import sweep


@attrs.frozen(eq=False)
class Mems(CellLaw):
    """A bank of 0.6 to 3 pF with 0.3 Ω, beside an inductor."""

    def branches(self, codes):
        capacitance = 0.6e-12 + 2.4e-12 * codes / self.max_code
        return [Branch(0.3, elastance_per_f=1 / capacitance), Branch(1.2, inductance_h=14e-9)]


def mems(setup, topology):
    bits = (setup.board.options or {}).get("bits", 5)
    return Mems(2**bits - 1, biased=False)


# %%
# Hardware that is no network of cells is a ``BoardKind``. It says what it is sent, what its S-parameters then are, and
# how it is tuned.


@attrs.frozen(eq=False)
class AntennaSwitch(BoardKind):
    """Antenna selection: code m joins a chain to antenna m, and code 0 ends it in a load."""

    @property
    def encoding(self):
        return Codes(self.topology, max_code=self.topology.outputs)

    def scattering(self, configuration):
        inputs = self.topology.inputs
        s = np.zeros((self.topology.ports, self.topology.ports), complex)
        for chain, code in enumerate(configuration):
            if code and code not in configuration[:chain]:  # an antenna serves the first chain that asks for it
                s[inputs + code - 1, chain] = s[chain, inputs + code - 1] = 0.9
        return s

    def tune(self, target, tuning):
        strongest = np.argsort(-np.linalg.norm(tuning.load.undo(target), axis=1), kind="stable")
        return self.assess(strongest[: self.topology.inputs] + 1, target, tuning)


def switches(topology):
    """One cell for each chain. A cell's pair of ports is its name in files and messages."""
    pairs = [(chain, topology.inputs) for chain in range(topology.inputs)]
    return Topology("custom", topology.inputs, topology.outputs, pairs)


def antenna_switch(setup, topology):
    return AntennaSwitch(switches(topology), "antenna switch", setup.system.frequency_hz)


# %%
# A setup takes either function as ``board.cell``. From a shell in this folder, that is
# ``milac run desk --set board.cell=own_board:mems``.

if __name__ == "__main__":
    boards = {"MEMS capacitors": mems, "antenna selection": antenna_switch, "varactors": "varactor"}
    setup = load_setup("desk", {"system.transmit_dbm": -15, "channel.path_gain_db": -50, "precoding.power": "drive"})
    result = sweep(setup, {"training.snr_db": [0, 10, 20], "board.cell": boards}, blocks=50, workers=1)
    print(result.to_dataframe().pivot_table("sum_rate", "training.snr_db", "board.cell").round(1))
    result.plot("sum_rate", ax=plt.gca())
    plt.show()
