"""Install this package with pip, and then run pytest in this folder."""

from example_mock import mock_dac

from milac_hw import load_setup, open_bench
from milac_hw.conformance import Verdict, conform
from milac_hw.simulator import emulate


def test_the_driver_conforms():
    with emulate(load_setup("desk")) as lab, mock_dac(lambda volts: lab.wiring.set_bias(volts[:21])) as address:
        lab.replace("main", "example-board", address)
        with open_bench(lab) as bench:
            results = conform(lab.setup, bench, examples=3, strict=True)
    assert Verdict(results).complete, [own.explain() for own in results if own.outcome == "failed"]
