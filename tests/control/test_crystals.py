"""Users with their own crystals, whose frames must be tied together."""

import pytest

from milac_hw import InputError, load_setup, run_setup
from support import band

OWN = {"twin.user_clock_ppm": 2}


def run(keys, base="bench"):
    return run_setup(load_setup(base, {"training.snr_db": 20, "board.cell": "lossless"} | keys), blocks=12)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"board.cell": "ideal", "precoding.architecture": "cascade"},
        {"board.cell": "varactor", "precoding.renew_digital": True},
        {"board.cell": "switched", "precoding.renew_digital": True},
        {"training.statistics": "learned"},
        band(16, 2e6) | {"precoding.renew_digital": True},
    ],
)
def test_tied_frames_keep_the_rate_that_untied_ones_lose(keys):
    shared, tied = run(keys), run(keys | OWN)
    assert tied.sum_rate > 0.96 * shared.sum_rate
    assert tied.nmse_db < shared.nmse_db + 3
    assert keys or run(OWN | {"training.tie_frames": False}).nmse_db > shared.nmse_db + 10


def test_the_ties_are_charged_in_the_effective_rate():
    shared, tied = (run({"training.repeats": 10} | own) for own in ({}, OWN))
    assert (shared.frames, tied.frames) == (3, 5)
    assert tied.effective_sum_rate / tied.sum_rate == pytest.approx(1 - 5 * 40 / 1500)


def test_data_is_received_although_each_phase_runs_on():
    keys = {"downlink.modulation": "16qam", "uplink.share": 0.5, "downlink.data_symbols": 400}
    shared, tied = run(keys), run(keys | OWN)
    assert tied.evm < shared.evm + 0.05
    assert tied.uplink_evm < shared.uplink_evm + 0.05


def test_a_digital_array_needs_no_ties_and_tracking_is_refused():
    digital = run(OWN | {"training.scheme": "digital"})
    assert (digital.frames, digital.nmse_db < -20) == (1, True)
    with pytest.raises(InputError, match="neither tracking"):
        run(OWN | {"training.tracking_share": 0.1})
