"""A station that is built from objects needs no setup, and gives what the same keys give."""

import copy
import pickle
import pydoc

import attrs
import numpy as np
import pytest
from objects import BOARD, CHANNEL, LEVELS, station_of

import milac_hw.boards
import milac_hw.circuits
import milac_hw.control
import milac_hw.radio
import milac_hw.simulator
import milac_hw.tuning
from milac_hw import BaseStation, Design, InputError, Setup, load_setup, make_design, open_bench, run_setup
from milac_hw.boards import (
    AntennaArray,
    Butler,
    Crossbar,
    FrontEnd,
    IdealBoard,
    LosslessBoard,
    Mesh,
    PhaseShifters,
    TunableBoard,
)
from milac_hw.calibration import calibrate
from milac_hw.circuits import SwitchedCapacitor, Varactor
from milac_hw.control import Downlink, IdealClock, MeasuredClock, ModelledClock, PowerModel, Receivers, Training
from milac_hw.files import read_cell
from milac_hw.radio import (
    Covariances,
    GaussianScattering,
    LaplaceScattering,
    Learned,
    LeastSquares,
    MinimumMeanSquare,
    OneRing,
    Snapshots,
    Uncorrelated,
    WeightedMinimumMeanSquare,
    ZeroForcing,
)
from milac_hw.simulator import HiddenErrors, Twin, VirtualInstruments
from milac_hw.studies import compare
from milac_hw.tuning import OnePass, PaperForm, Search
from support import dense_s, gaussian, relative, smv1405_ohm, write_cell_table

MODULES = milac_hw.boards, milac_hw.circuits, milac_hw.control, milac_hw.radio, milac_hw.simulator, milac_hw.tuning
NAMES = {name: getattr(module, name) for module in MODULES for name in module.__all__}
PARTS = [
    OneRing(antennas=(2, 4), users=3, angles_deg=[10], seed=4),
    GaussianScattering(antennas=8, users=2, speed_m_per_s=3),
    LaplaceScattering(antennas=8, users=2),
    Uncorrelated(antennas=4, users=2),
    Learned(antennas=8, users=2, blocks=9),
    AntennaArray((2, 4), 0.4),
    Varactor(rs_ohm=0.3, bits=8),
    SwitchedCapacitor(capacitor_q=30),
    Crossbar(),
    Mesh(),
    TunableBoard(2, 3, SwitchedCapacitor(), topology="stem", frequency_hz=9e8),
    TunableBoard(2, 3, layout=Crossbar()),
    IdealBoard(2, 3),
    LosslessBoard(2, 3, topology="stem"),
    PhaseShifters(2, 4, subarrays=True),
    Butler(2, 4),
    FrontEnd([TunableBoard(2, 3), Butler(3, 4)], tuned=1),
    Search(mixing="phase"),
    OnePass(draws=3),
    PaperForm(),
    IdealClock(),
    ModelledClock(extra_delay_s=1e-5),
    MeasuredClock(),
    Training(repeats="auto"),
    Downlink(power="drive"),
    Receivers(uplink_noise="receivers"),
    PowerModel(),
    HiddenErrors(cell_spread=0.02, stuck_cells=1),
    VirtualInstruments(analyzer_ports=2),
]


def test_a_study_of_objects_makes_no_setup(monkeypatch):
    monkeypatch.setattr(Setup, "__init__", lambda *_, **__: pytest.fail("a Setup was made"))
    channel = OneRing(antennas=16, users=4, angles_deg=[-45, 45], spread_deg=8, spacing=0.5, path_gain_db=-50, seed=1)
    board = TunableBoard(inputs=4, outputs=16, cell=Varactor(), frequency_hz=1e9)
    design = Design(board, channel.statistics, frequency_hz=1e9, transmit_dbm=-15, noise_dbm=-80, pilot_snr_db=10)
    result = BaseStation(design, Twin(design, channel, seed=1)).run(blocks=10)
    assert result.sum_rate == pytest.approx(np.mean([np.log2(1 + block.sinr).sum() for block in result.blocks]))
    assert len(result.plot().axes) == 2

    small = TunableBoard(inputs=4, outputs=8, cell=Varactor(), frequency_hz=1e9)
    mixed = design.replace(front_end=FrontEnd([small, Butler(inputs=8, outputs=16)]))
    designs = {"mixed": mixed, "one board": design, "digital": design.replace(front_end=None)}
    text = str(compare(designs, channel=channel, blocks=4, drops=2, workers=1))
    assert all(name in text for name in designs)
    assert 'about "mixed"' in text


@pytest.mark.parametrize("part", PARTS, ids=lambda part: type(part).__name__)
def test_each_object_prints_as_it_is_typed_and_explains_its_arguments(part):
    for again in (eval(repr(part), NAMES), pickle.loads(pickle.dumps(part)), copy.deepcopy(part), part.replace()):
        assert type(again) is type(part)
        assert repr(again) == repr(part)
    text = pydoc.render_doc(type(part), renderer=pydoc.plaintext)
    assert all(f"{field.name}: " in text for field in attrs.fields(type(part)) if field.init)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        part.anything = 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Varactor(rs_ohm=-1), "Varactor: rs_ohm must be at least 0, not -1"),
        (lambda: Varactor(bias_v=(5, 1)), "Varactor: bias_v must rise"),
        (lambda: OneRing(antennas="many"), "OneRing: antennas must be a whole number"),
        (lambda: OneRing(antennas=8, users=2, group_sizes=[2, 2]), "OneRing: group_sizes must add up"),
        (lambda: TunableBoard(2, 4, cell="varactor"), "TunableBoard: cell must be an object of the class CellLaw"),
        (lambda: TunableBoard(2, 4, cell=Varactor), "not the class Varactor itself"),
        (lambda: TunableBoard(2, 4, Varactor(bias_v=(0, 40))), "leaves safe_bias_v"),
        (lambda: Butler(5, 4), "Butler: a Butler matrix for 5 inputs"),
        (lambda: Search(mixing="ful"), "Search: mixing cannot be 'ful'; did you mean full"),
        (lambda: ModelledClock(operations_per_s=0), "ModelledClock: operations_per_s must be at least 1"),
        (lambda: HiddenErrors(cell_spread=float("nan")), "HiddenErrors: cell_spread must be finite"),
        (lambda: BOARD.replace(snr_db=3), "Design has no argument snr_db; did you mean pilot_snr_db"),
        (lambda: BOARD.replace(statistics=CHANNEL), "pass channel.statistics"),
        (lambda: BOARD.replace(front_end=TunableBoard(2, 6)), "6 outputs.* 8 antennas"),
        (lambda: BOARD.replace(front_end=TunableBoard(9, 8)), "9 RF chains, which is more than its 8 antennas"),
        (lambda: BOARD.replace(front_end=TunableBoard(2, 8, frequency_hz=9e8)), r"9e\+08 Hz.*1e\+09 Hz"),
        (lambda: BOARD.replace(precoder=ZeroForcing), "is a class; pass an object of it"),
        (lambda: station_of(BOARD.replace(coherence_symbols=8)), r"raise coherence_symbols or training\.rank_floor"),
        (lambda: station_of(BOARD, OneRing(antennas=4, users=2)), "4 antennas"),
        (lambda: BaseStation(BOARD, Twin(BOARD.replace(front_end=Butler(2, 8)), CHANNEL)), "board main"),
        (lambda: BaseStation(BOARD.replace(noise_dbm=-60), Twin(BOARD, CHANNEL)), "noise_dbm = -80.0, but .* -60"),
        (lambda: BaseStation(BOARD, Twin(BOARD.replace(subcarriers=4), CHANNEL)), "subcarriers = 4"),
        (lambda: BaseStation(BOARD.replace(front_end=None), Twin(BOARD, CHANNEL)), "chains = 2"),
        (lambda: calibrate(TunableBoard(2, 8, SwitchedCapacitor()), Twin(BOARD, CHANNEL)), "up to 4095.* up to 31"),
        (lambda: calibrate(BOARD, Twin(BOARD, CHANNEL), save="my.cal"), "save must be a function"),
        (
            lambda: Twin(BOARD.replace(front_end=IdealBoard(2, 8)), CHANNEL, errors=HiddenErrors(stuck_cells=1)),
            "^stuck_cells needs a board whose cells take codes",
        ),
    ],
)
def test_each_object_checks_its_arguments_in_its_own_words(make, cause):
    with pytest.raises(InputError, match=cause) as raised:
        make()
    assert not any(section in str(raised.value) for section in ("system.", "board.", "precoding.", "twin."))


def test_the_design_takes_its_boards_carrier_and_keeps_it():
    design = Design(TunableBoard(2, 8, frequency_hz=9e8), CHANNEL.statistics)
    assert design.replace(front_end=None).frequency_hz == 9e8
    assert design.replace(front_end=Butler(2, 8)).stages["main"].frequency_hz == 9e8


KEYS = {"system.antennas": 8, "system.users": 2, "channel.angles_deg": [-30, 40], "channel.spacing": 0.5}
KEYS |= {"channel.path_gain_db": -50, "channel.delay_spread_s": 2e-8, "system.transmit_dbm": -15}
KEYS |= {"training.snr_db": 20, "board.cell": "varactor", "precoding.architecture": "single"}
ASSUMED = Training(delay_spread_s=2e-8)


@pytest.mark.parametrize(
    ("keys", "arguments", "errors"),
    [
        ({}, {}, {}),
        (
            {"training.scheme": "digital", "precoding.method": "wmmse"},
            {"front_end": None, "precoder": WeightedMinimumMeanSquare()},
            {},
        ),
        (
            {"board.cell": "ideal", "training.estimator": "ls"},
            {"front_end": IdealBoard(2, 8), "estimator": LeastSquares()},
            {},
        ),
        ({"board.cell": "lossless", "board.topology": "stem"}, {"front_end": LosslessBoard(2, 8, topology="stem")}, {}),
        ({"board.cell": "dtc", "board.bits": 4}, {"front_end": TunableBoard(2, 8, SwitchedCapacitor(bits=4))}, {}),
        ({"board.cell": "butler", "system.chains": 3}, {"front_end": Butler(3, 8)}, {"line_phase_deg": 5}),
        ({"board.cell": "phase-shifter"}, {"front_end": PhaseShifters(2, 8)}, {}),
        (
            {"board.rs_ohm": 0.2},
            {"front_end": TunableBoard(2, 8, Varactor(rs_ohm=0.2))},
            {"cell_spread": 0.03, "adc_bits": 6},
        ),
        ({"precoding.tuning": "direct", "precoding.tuner_draws": 2}, {"tuner": OnePass(draws=2)}, {}),
        ({"system.subcarriers": 8, "system.symbol_rate_hz": 1e7}, {"subcarriers": 8, "symbol_rate_hz": 1e7}, {}),
        (
            {"timing.clock": "modelled", "precoding.renew_digital": True, "system.uplink_noise": "receivers"},
            {
                "clock": ModelledClock(),
                "downlink": Downlink(renew_digital=True),
                "receivers": Receivers(uplink_noise="receivers"),
            },
            {},
        ),
        (
            {"training.statistics": "learned", "training.learning_blocks": 9},
            {
                "statistics": Learned(antennas=8, users=2, blocks=9, path_gain_db=-50),
                "array": AntennaArray(8, 0.5),
                "training": ASSUMED,
            },
            {},
        ),
    ],
)
def test_objects_give_what_their_keys_give(keys, arguments, errors):
    setup = load_setup("paper", KEYS | keys | {f"twin.{name}": value for name, value in errors.items()})
    by_keys = run_setup(setup, blocks=2, seed=3)
    design = BOARD.replace(**arguments)
    by_objects = station_of(design, CHANNEL.drop(3), 3, errors=HiddenErrors(**errors)).run(2)
    assert [own.sinr.tolist() for own in by_objects.blocks] == [own.sinr.tolist() for own in by_keys.blocks]
    assert by_objects.summary()["operations"] == by_keys.summary()["operations"]


@pytest.mark.parametrize("name", ["paper", "bench-imperfect", "desk-pcb"])
def test_a_setups_design_and_bench_give_what_the_setup_gives(name):
    setup = load_setup(name)
    bench = open_bench(setup, seed=4)
    found = BaseStation(make_design(setup, seed=4), bench).run(2).summary()
    bench.close()
    assert found == run_setup(setup, blocks=2, seed=4).summary()


def test_a_board_alone_gives_the_network_of_its_cells():
    board = TunableBoard(2, 3, Varactor(), frequency_hz=9e8)
    codes, pairs = np.random.default_rng(1).integers(0, 4096, 15), board.encoding.topology.pairs
    network = board.to_network(codes, [8e8, 9e8])
    for s, frequency_hz in zip(network.s, network.f, strict=True):
        omega, volts, cells = 2 * np.pi * frequency_hz, 10 * codes / 4095, np.zeros((5, 5), complex)
        diode = smv1405_ohm(volts, omega / (2 * np.pi))
        cells[*pairs.T] = cells[*pairs.T[::-1]] = 1 / diode + 1 / (13.3e-9 * (2 * np.pi * 9e8 / 60 + 1j * omega))
        assert relative(s, dense_s(cells)) < 1e-9
    with pytest.raises(InputError, match="4095"):
        board.to_network(codes + 4096)


def test_channels_estimators_and_precoders_work_alone():
    draws = np.array([CHANNEL.at(block) for block in range(4000)])[..., 0]
    root = CHANNEL.statistics.groups[0].root
    assert relative(draws.T @ draws.conj() / 4000, 1e-5 * root @ root.conj().T) < 0.1
    assert np.array_equal(pickle.loads(pickle.dumps(CHANNEL)).at(3), CHANNEL.at(3))
    channel, combiner, covariance = gaussian(1, 5, 3), gaussian(2, 4, 5), np.diag([3, 2, 1, 1, 0.5])
    heard = channel.T @ ZeroForcing()(channel, 1, 1)
    assert relative(heard, heard[0, 0] * np.eye(3)) < 1e-9
    wiener = covariance @ combiner.conj().T @ np.linalg.inv(combiner @ covariance @ combiner.conj().T + 0.3 * np.eye(4))
    found = MinimumMeanSquare()(combiner @ channel, combiner, covariance, 0.3 * np.eye(4))
    assert relative(found, wiener @ combiner @ channel) < 1e-9


def test_covariances_and_snapshots_are_channels():
    snapshots = np.array([CHANNEL.at(block) for block in range(200)])
    matrices = np.einsum("bmk,bnk->kmn", snapshots, snapshots.conj()) / 200
    for channel in (Snapshots(snapshots), Covariances(matrices, users=2)):
        result = station_of(Design(IdealBoard(2, 8), channel.statistics, **LEVELS), channel).run(30)
        assert result.nmse_db < -15
        assert 10 * np.log10(result.plan.path_gains) == pytest.approx([-50, -50], abs=1)
    assert (
        relative(
            result.plan.statistics.groups[1].root
            @ result.plan.statistics.groups[1].root.conj().T
            * result.plan.path_gains[1],
            matrices[1],
        )
        < 1e-3
    )


def test_a_cell_is_read_from_a_table():
    cell = read_cell(write_cell_table("cell.csv"), 1e9)
    codes, conductance, susceptance = np.loadtxt("cell.csv", delimiter=",", skiprows=1).T
    assert relative(cell.admittance(codes, 1e9), conductance + 1j * susceptance) < 1e-9
    by_keys = run_setup(load_setup("paper", KEYS | {"board.cell": "table", "board.table": "cell.csv"}), blocks=2)
    assert station_of(BOARD.replace(front_end=TunableBoard(2, 8, cell))).run(2).sum_rate == by_keys.sum_rate
