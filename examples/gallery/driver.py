"""
Does my driver work, before I have the instrument?
==================================================

The package ``examples/third-party-board`` has a driver for an invented DAC, and a mock of that DAC. Install it with
``pip install ./examples/third-party-board``. This is the driver:

.. literalinclude:: /examples/third-party-board/example_board.py

The mock tells us whenever its outputs change. We pass those voltages on to the pins of the virtual lab's board, so the
conformance tests can measure what the driver really did. In a second run, every channel is off by one.
"""

import matplotlib.pyplot as plt
from example_board import ExampleBoard
from example_mock import mock_dac

from milac_hw import load_setup, open_bench
from milac_hw.conformance import Verdict, conform
from milac_hw.simulator import emulate


def tested(channels):
    with emulate(load_setup("desk")) as lab, mock_dac(lambda volts: lab.wiring.set_bias(volts[channels])) as address:
        lab.replace("main", ExampleBoard, address)
        with open_bench(lab) as bench:
            return conform(lab.setup, bench, examples=3, budget_s=10)


runs = {"wired right": tested(slice(0, 21)), "off by one": tested(slice(1, 22))}
for name, results in runs.items():
    print(name, Verdict(results).text, sep=": ")

# %%
# The wrong channels read back as they were written, so only a measurement can show the fault.

print(next(own for own in runs["off by one"] if own.outcome == "failed").explain())

figure, axis = plt.subplots(figsize=(9, 1.8), layout="constrained")
for outcome, marker in (("passed", "go"), ("failed", "rx")):
    found = [(own.requirement, name) for name, results in runs.items() for own in results if own.outcome == outcome]
    axis.plot(*zip(*found, strict=True), marker, label=outcome)
axis.set(xlabel="requirement", ylim=(1.5, -0.5))
figure.legend(loc="outside right center")
plt.show()
