"""Other people's drivers against the emulators, so that ours cannot share a misreading with them."""

import numpy as np
import pytest
import skrf

from milac_hw import load_setup, make_plan
from milac_hw.maths import CellValues, y_from_s
from milac_hw.simulator import emulate
from support import gaussian, relative, virtual_lab


def test_pymeasures_33500_plays_a_burst_that_our_receiver_hears():
    agilent = pytest.importorskip("pymeasure.instruments.agilent")
    symbols = np.exp(2j * np.pi * np.array([0.1, 0.4, 0.8, 0.3]))
    wave = (np.repeat(symbols, 40) * np.exp(2j * np.pi * np.arange(160) / 10)).real
    with virtual_lab("desk") as (lab, bench):
        address = lab.setup.instruments["uplink_source"]["address"]
        generator = agilent.Agilent33500(address, visa_library="@py", read_termination="\n", write_termination="\n")
        generator.clear()
        generator.write("ROSCillator:SOURce EXTernal")
        channel = generator.ch_1
        channel.data_volatile_clear()
        channel.data_arb("pilots", np.round(wave, 5), "float")
        channel.arb_file, channel.shape, channel.arb_srate, channel.arb_filter = "pilots", "ARB", 40e6, "OFF"
        channel.output_load, channel.amplitude_unit, channel.amplitude = 50, "VPP", 0.4
        channel.burst_mode, channel.burst_ncycles, channel.burst_state, channel.output = "TRIGGERED", 1, True, True
        generator.trigger_source, generator.ext_trig_out = "BUS", True
        assert (channel.shape, channel.arb_srate, channel.output, channel.burst_mode) == ("ARB", 40e6, True, "TRIG")
        bench.uplink_receiver.arm(4, 1e-10)
        generator.trigger()
        assert generator.check_errors() == []
        generator.adapter.close()
        volts = (
            bench.uplink_receiver.fetch().reference
            * 10
            * 10 ** (lab.setup.instruments["uplink_receiver"]["gain_db"] / 20)
        )
    assert relative(volts, 0.2 * symbols) < 0.01


def test_the_qcodes_qdac2_biases_the_board():
    qdac2 = pytest.importorskip("qcodes_contrib_drivers.drivers.QDevil.QDAC2")
    codes = np.arange(21) * 190
    with virtual_lab("desk") as (lab, bench):
        dac = qdac2.QDac2("dac", lab.setup.instruments["main"]["address"], visalib="@py")
        try:
            dac.errors()
            for number, volts in enumerate(codes * 10 / 4095, 1):
                channel = dac.channel(number)
                channel.output_mode(range="high", filter="high")
                if number % 2:
                    channel.dc_constant_V(volts)
                else:
                    assert channel.dc_list(voltages=[volts, 0], stepped=True).points() == 2
            assert dac.ch02.dc_constant_V() == pytest.approx(1.5)
            dac.start_all()
            assert (dac.n_errors(), dac.ch02.output_high_range_maximum_V()) == (0, 10)
        finally:
            dac.close()
        assert bench.boards["main"].read_back().tolist() == codes.tolist()
        measured = bench.analyzers["main"].measure(1e9).s[0]
    assert relative(measured, make_plan(load_setup("desk")).models["main"].scattering(codes)) < 1e-9


@pytest.mark.parametrize("ports", [3, 4])
def test_scikit_rfs_pna_reads_a_non_reciprocal_board(ports):
    from skrf.vi.vna.keysight import PNA

    s = gaussian(1, ports, ports) / 8
    with virtual_lab("paper", "system.users=1", f"system.antennas={ports - 1}", "precoding.architecture=single") as (
        lab,
        bench,
    ):
        bench.boards["main"].store(0, CellValues.from_admittance(y_from_s(s), 1))
        bench.boards["main"].select(0)
        analyzer = PNA(lab.setup.instruments["analyzer"]["address"])
        analyzer.timeout = 10_000
        analyzer.clear_errors()
        analyzer.ch1.frequency = skrf.Frequency(1, 2, 3, "GHz")
        network = analyzer.ch1.get_snp_network()
        analyzer.check_errors()
        analyzer._resource.close()
    np.testing.assert_allclose(network.s, [s] * 3, atol=1e-12)


def test_the_written_setup_keeps_the_twins_errors_hidden():
    with emulate(load_setup("bench-imperfect")) as lab:
        assert lab.setup.twin == load_setup("paper").twin
        assert all("::127.0.0.1::" in str(role["address"]) for role in lab.setup.instruments.values())
