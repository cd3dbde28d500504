"""Choosing the instruments for a setup, serving them, and writing the setup that drives them."""

import atexit
import collections
import contextlib
import math
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, cast

import attrs

from milac_hw._arrays import dbm, decibels
from milac_hw._display import View, brief, shown
from milac_hw._errors import InputError, suggest
from milac_hw._random import check_seed
from milac_hw.boards._front_end import TRAINING_BOARD, board_role
from milac_hw.control._adapters import Setup, check_given
from milac_hw.control._design import Design, speaking_for
from milac_hw.devices._correction import STANDARDS, correction_frequencies
from milac_hw.devices._dacs import BiasDacs
from milac_hw.firmware._design import Program
from milac_hw.radio._channel import Channel
from milac_hw.setup._twin import driving_setup, twin_of
from milac_hw.simulator._lab import _analyzers, _dacs, _enas, _firmware, _nanovna, _scopes, _switches
from milac_hw.simulator._lab._defects import (
    DEFECTS,
    needs_analyzer,
    needs_controller,
    needs_radio,
    needs_switch,
    needs_waveforms,
)
from milac_hw.simulator._lab._device import Device
from milac_hw.simulator._lab._faults import FAULTS, Faults
from milac_hw.simulator._lab._generator import LATENCY_S, Generator, Mixer
from milac_hw.simulator._lab._iio import IioServer
from milac_hw.simulator._lab._pico import Pico
from milac_hw.simulator._lab._radios import RadioUnit
from milac_hw.simulator._lab._rig import Rig
from milac_hw.simulator._lab._server import Server
from milac_hw.simulator._lab._wiring import Wiring
from milac_hw.simulator._options import HiddenErrors, VirtualInstruments
from milac_hw.simulator._twin import World, world_of

_CYCLES_PER_SYMBOL = 4
_MOST_ANALYZER_PORTS = 32
# A lab with faults has short timeouts, so that a long run with many of them stays short.
_TIMEOUT_WITH_FAULTS_S = 0.25
_TIMEOUT_S = 3.0
_ANALYZERS: dict[str, Callable[[Rig, str, int, dict[int, int]], Device]] = {
    "pna": _analyzers.Pna,
    "znb": _analyzers.Znb,
    "librevna": _analyzers.LibreVna,
    "ena": _enas.Ena,
    "copper-mountain": _enas.CopperMountain,
    "nanovna": _nanovna.NanoVna,
    "litevna": _nanovna.LiteVna,
}
_TWO_PORTS = {"librevna": "LibreVNA", "nanovna": "NanoVNA", "litevna": "LiteVNA"}
# The link is some 50 dB weaker than the board alone.
_SOUNDING_BANDWIDTH_HZ, _SOUNDING_AVERAGES = 10, 100
_PLAIN_DAC = {
    "set_command": "SOUR:VOLT {volts},(@{channel})",
    "query_command": "SOUR:VOLT? (@{channel})",
    "channel_commands": ["OUTP ON,(@{channel})"],
    "channel_range": [1, _dacs.PlainDac.channels],
    "range_v": [-16, 16],
}
_SWITCH = {
    "open_command": "ROUT:OPEN:ALL",
    "close_command": "ROUT:CLOS (@{analyzer_port}{board_port:03d})",
    "query_command": "ROUT:CLOS? (@{analyzer_port}{board_port:03d})",
    "settling_s": 0,
}


@shown
class VirtualLab:
    """Emulated instruments, which listen until `close`, or the end of a with block. Only `emulate` makes one.

    `open_bench(lab)` opens the drivers of them all.

    Args:
        setup, seed, defect, timeout_s: As for `emulate`.
        stack: What closes the instruments.

    Attributes:
        instruments: Each role's "driver", "address" and other options, as `open_driver` takes them.
        setup: The setup that drives these instruments, without the twin's hidden errors. None for a design's lab.
        design: The design that they are for.
        scene: What its channel tells of itself.
        faults: The number of link faults so far, by kind.
        wiring: Where a mock of your own joins the twin.

    Example:
        >>> with emulate(load_setup("desk")) as lab, open_bench(lab) as bench:
        ...     bench.boards["main"].identity.split(",")[1]
        'QDAC-II'
    """

    def __init__(
        self,
        setup: Setup | Design,
        seed: int,
        defect: str | None,
        timeout_s: float,
        stack: contextlib.ExitStack,
        _twin: World | None = None,
    ) -> None:
        twin = _twin or twin_of(cast(Setup, setup), seed)
        self.faults: collections.Counter[str] = collections.Counter()
        self._rig, self._timeout_s, self._stack = Rig(twin, seed, defect), timeout_s, stack
        self._lock, self._wanted, self._dacs = threading.Lock(), twin.wanted, getattr(setup, "firmware", BiasDacs())
        self.seed, self.design, self.scene = seed, twin.design, twin.scene._replace(simulated=False)
        self._servers: dict[str, list[Server | IioServer]] = {}
        self.instruments: dict[str, dict[str, Any]] = {}
        self._pin_paths: dict[str, dict[int, int]] = {}
        self._analyzers: dict[str, tuple[int, dict[int, int]]] = {}
        self.wiring = Wiring(self._rig, self._lock, self._analyzers)
        gains_db = tuple(decibels(gain) for gain in twin.channel.path_gains)
        coded = (
            setup.board.coded
            if isinstance(setup, Setup)
            else any(own.encoding.max_code for own in twin.stages.values())
        )
        for name in self._rig.boards:
            self._add_board(name)
            self._add_analyzer(name)
        if needs_analyzer(defect) and "analyzer" not in self.instruments:
            raise InputError(f"the defect {defect} needs a lab with an analyzer, such as bench")
        if needs_switch(defect) and "switch" not in self.instruments:
            raise InputError(f"the defect {defect} needs a switch; lower emulator.analyzer_ports")
        if needs_radio(defect) != (self._wanted.signals == "radio") and (
            needs_radio(defect) or needs_waveforms(defect)
        ):
            wanted = '"radio"' if needs_radio(defect) else '"baseband" or "passband"'
            raise InputError(f"the defect {defect} needs emulator.signals = {wanted}")
        if self._wanted.signals == "analyzer":
            self._add_sounder()
        elif self._wanted.signals == "radio":
            self._add_radios(gains_db)
        else:
            self._add_signals(gains_db, coded)
        self._add("channel_emulator", "milac-channel", [lambda _: _firmware.ChannelStepper(self._rig, self.attach)])
        self.setup: Any = driving_setup(setup, gains_db, self.instruments) if isinstance(setup, Setup) else None

    def close(self) -> None:
        """Stop the instruments."""
        atexit.unregister(self.close)
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _view(self) -> View:
        return View(
            [(role, f"{own['driver']} {brief(own.get('address', ''))}") for role, own in self.instruments.items()]
        )

    def replace(self, role: str, driver: str | Callable[..., Any], address: str | None = None, **options: Any) -> None:
        """Put your own instrument on the bench in place of the lab's. Its mock reaches the twin through `wiring`.

        Args:
            role: One of `instruments`.
            driver, address, options: As for `open_driver`.
        """
        if role not in self.instruments:
            raise InputError(f"this lab has no {role!r}; {suggest(role, self.instruments)}")
        self.instruments[role] = {"driver": driver, **({} if address is None else {"address": address}), **options}
        if self.setup is not None:
            # A setup is stored as text, so it only names a class.
            name = driver if isinstance(driver, str) else getattr(driver, "__name__", type(driver).__name__)
            table = {**self.instruments[role], "driver": name}
            self.setup = attrs.evolve(self.setup, instruments={**self.setup.instruments, role: table})

    def inject(self, role: str, fault: str, command: str = "") -> None:
        """Spoil one coming reply or trigger, to test how a program recovers.

        Args:
            role: The instrument. If it has several units, the first is meant.
            fault: "late", "truncated", "corrupted", "missing", "unterminated" or "dropped". A board also takes
                "rebooted", and a source "missed-trigger". A radio's faults spoil a capture: "late", "truncated",
                "stale", "clipped", "missing", "dropped" or "retuned".
            command: The fault waits for a message that holds this text.
        """
        for word, known in ((role, self._servers), (fault, FAULTS)):
            if word not in known:
                raise InputError(f"this lab has no {word!r}; {suggest(word, known)}")
        self._servers[role][0].faults.injected.append((fault, command.upper().encode()))

    def attach(self, standard: str | None) -> None:
        """End the cables of the lab's NanoVNA in a `standard`: "short", "open", "load" or "thru". None removes it."""
        analyzer = self._servers["analyzer"][0].device if "analyzer" in self._servers else None
        if not isinstance(analyzer, _nanovna.NanoVna) or standard not in (None, *STANDARDS):
            raise InputError(f"a lab with a NanoVNA or a LiteVNA takes the standards {', '.join(STANDARDS)}")
        analyzer.standard = standard

    def _add(self, role: str, driver: str, units: list[Callable[[Faults], Device]], **options: Any) -> Any:
        servers = self._servers[role] = list[Server | IioServer]()
        for make in units:
            faults = Faults(self._rig.new_rng(), self._wanted.fault_rate, self.faults)
            serial = self._wanted.serial and (role == TRAINING_BOARD or driver == "nanovna")
            server = Server(make(faults), self._lock, faults, 1.5 * self._timeout_s, serial=serial)
            servers.append(self._stack.enter_context(contextlib.closing(server)))
        address = [server.address for server in servers] if len(servers) > 1 else servers[0].address
        self.instruments[role] = {"driver": driver, "address": address, "timeout_s": self._timeout_s, **options}
        return servers[0].device

    def _add_board(self, name: str) -> None:
        lines, board, kind = self._rig.boards[name], self._rig.twin.stages[name], self._wanted.board
        biased = board.model.volts(0, bias_v := board.bias_range_v) is not None
        cells = len(lines.info.topology.pairs) if biased else math.inf
        switch_ports = self._pin_switch_ports(name)
        if kind == "auto":
            plain = cells <= _dacs.Qdac2.channels and not needs_controller(lines.defect) and not switch_ports
            kind = "qdac2" if plain else "controller"
        if kind == "controller":
            controller = _firmware.BoardController(lines, bias_v, switch_ports, hostile=self._wanted.hostile)
            self._pin_paths[name] = self._add(name, "milac-board", [lambda _: controller]).paths
            return
        if kind == "firmware" and not needs_controller(lines.defect):
            design = Program.of(board, self._dacs, switch_ports)
            pico = self._stack.enter_context(
                contextlib.closing(Pico(design, lines, self._folder(), hostile=self._wanted.hostile))
            )
            self.instruments[name] = {"driver": "milac-board", "address": pico.address, "timeout_s": self._timeout_s}
            self._pin_paths[name] = pico.paths
            return
        if not biased or needs_controller(lines.defect):
            raise InputError(f'this board or defect needs emulator.board = "controller", not "{kind}"')
        dac, options = (_dacs.Qdac2, {}) if kind == "qdac2" else (_dacs.PlainDac, _PLAIN_DAC)
        gain = max(1.0, max(map(abs, bias_v)) / 10)
        ends, serial = (bias_v[0] / gain, bias_v[1] / gain), lines.board.identity.split(",")[-1]
        units: list[Any] = [
            lambda _, unit=unit: dac(f"{serial}-{unit + 1}", lines, unit, ends, hostile=self._wanted.hostile)
            for unit in range(math.ceil(cells / dac.channels))
        ]
        self._add(name, kind, units, **options, **({"gain": gain} if gain > 1 else {}))

    def _analyzer_ports(self, name: str) -> tuple[int, int]:
        """The analyzer's ports, and the cables that it must reach."""
        wanted, topology, users = self._wanted, self._rig.boards[name].info.topology, self.design.users
        cables = topology.ports
        if wanted.signals == "analyzer":
            cables = {"board": cables, "switched": cables + users, "users": topology.inputs + users}[wanted.cables]
        two_only = wanted.analyzer in _TWO_PORTS
        switched = two_only or needs_switch(self._rig.defect) or self._rig.twin.hidden.has_switch
        ports = wanted.analyzer_ports or (2 if switched else topology.ports)
        if two_only and ports != 2:
            raise InputError(f"a {_TWO_PORTS[wanted.analyzer]} has 2 ports")
        if wanted.analyzer in ("ena", "copper-mountain"):
            if (wanted.analyzer_ports or 0) > 4:
                raise InputError("an ENA or a Copper Mountain analyzer has at most 4 ports")
            ports = min(ports, 4)
        ports = min(ports, topology.ports)
        # A switch is wired for the whole board, wherever its cables are now.
        return ports, cables if ports >= cables else max(cables, topology.ports)

    def _pin_switch_ports(self, name: str) -> int:
        ports, cables = self._analyzer_ports(name)
        if self._wanted.switch != "controller" or ports >= cables:
            return 0
        if ports != 2:
            raise InputError('the controller\'s switch serves 2 analyzer ports; use emulator.switch = "scpi-switch"')
        return cables

    def _add_switch(self, name: str, ports: int, cables: int) -> dict[int, int]:
        role = board_role("switch", name)
        self._rig.switched.add(name)
        if self._wanted.switch == "controller":
            if name not in self._pin_paths:
                raise InputError('emulator.switch = "controller" needs emulator.board = "controller" or "firmware"')
            self.instruments[role] = {"driver": "milac-switch", "settling_s": 0}
            return self._pin_paths[name]
        if self._wanted.switch == "mini-circuits":
            if ports != 2 or cables > _switches.MiniCircuitsMatrix.most_ports:
                raise InputError("the emulated Mini-Circuits boxes join a 2-port analyzer to at most 6 ports")
            matrix = _switches.MiniCircuitsMatrix(cables)
            boxes: list[Any] = [lambda _, box=box: box for box in matrix.boxes]
            self._add(role, "mini-circuits", boxes, paths=matrix.wiring, settling_s=0)
            return matrix.paths
        switch = _switches.SwitchMatrix(ports, cables)
        self._add(role, "scpi-switch", [lambda _: switch], **_SWITCH)
        return switch.paths

    def _add_analyzer(self, name: str) -> None:
        (ports, cables), kind = self._analyzer_ports(name), self._wanted.analyzer
        if ports > _MOST_ANALYZER_PORTS:
            if self._wanted.analyzer_ports:
                raise InputError(f"emulator.analyzer_ports must be at most {_MOST_ANALYZER_PORTS}")
            return
        paths = self._add_switch(name, ports, cables) if ports < cables else {port: port for port in range(ports)}
        self._analyzers[name] = ports, paths
        analyzer, sounds = _ANALYZERS[kind](self._rig, name, ports, paths), self._wanted.signals == "analyzer"
        options: dict[str, Any] = {"bandwidth_hz": _SOUNDING_BANDWIDTH_HZ} if sounds else {}
        if isinstance(analyzer, _nanovna.NanoVna):
            path, averages = self._folder() / "analyzer.correction", _SOUNDING_AVERAGES if sounds else 16
            carrier_hz = self.design.frequency_hz
            analyzer.calibrated(
                correction_frequencies(carrier_hz, self.design.band.relative_width(carrier_hz)), averages
            ).save(path)
            kind, options = "nanovna", {"correction": str(path), "averages": averages}
        self._add(board_role("analyzer", name), kind, [lambda _: analyzer], **options)

    def _folder(self) -> Path:
        return Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="milac-lab-")))

    def _add_sounder(self) -> None:
        if len(self.design.stages) != 1 or "analyzer" not in self.instruments:
            raise InputError('emulator.signals = "analyzer" needs one board for both directions, and an analyzer')
        if needs_waveforms(self._rig.defect):
            raise InputError(f'the defect {self._rig.defect} needs emulator.signals = "baseband" or "passband"')
        first = self.design.chains + 1
        ports = {"user_ports": list(range(first, first + self.design.users))}
        if self._wanted.cables != "board":
            self.instruments["sounder"] = {"driver": "sounder", **(ports if self._wanted.cables == "users" else {})}

    def _add_signals(self, gains_db: tuple[float, ...], coded: bool) -> None:
        rig, design, kind = self._rig, self.design, self._wanted.signals
        users, chains, rate = design.users, rig.twin.uplink_receiver.channels, design.symbol_rate_hz
        if kind == "auto":
            kind = "passband" if coded and chains < 8 and rate <= 1.9e6 else "baseband"
        if kind == "passband" and chains >= 8:
            raise InputError(f'an oscilloscope cannot take {chains} chains; use emulator.signals = "baseband"')
        # Amplifiers that put each instrument near the middle of its range.
        noise_dbm, transmit_dbm = round(dbm(design.noise_w), 9), design.transmit_dbm
        pilot_dbm = noise_dbm + design.pilot_snr_db - min(gains_db) - decibels(users)
        data_dbm = (
            design.uplink.transmit_dbm if design.uplink.share and design.uplink.transmit_dbm is not None else -400
        )
        heard_dbm = data_dbm + max(gains_db) + decibels(users) - 10
        received_dbm = transmit_dbm + max(gains_db) + decibels(design.antennas / users)
        gains = {
            "uplink": (max(pilot_dbm, data_dbm) + 10, -20 - max(noise_dbm + max(design.pilot_snr_db, 0), heard_dbm)),
            "downlink": (transmit_dbm + 20, -15 - max(noise_dbm, received_dbm)),
        }
        for direction, (sent, heard) in {"uplink": (users, chains), "downlink": (chains, users)}.items():
            if kind == "baseband":
                self._add_baseband(direction, sent)
            else:
                source, receiver = (Mixer(_CYCLES_PER_SYMBOL * rate, rate, round(gain)) for gain in gains[direction])
                self._add_passband(direction, sent, heard, source, receiver)

    def _add_radios(self, gains_db: tuple[float, ...]) -> None:
        """Each has the attenuators that put its levels within its range."""
        design, both = self.design, list[RadioUnit]()
        noise_dbm = dbm(design.noise_w)
        pilot_dbm = max(noise_dbm + max(design.pilot_snr_db, 15) - min(gains_db), design.uplink.transmit_dbm or -400)
        for role, sent_dbm in (("downlink_source", design.transmit_dbm), ("uplink_source", pilot_dbm)):
            faults = Faults(self._rig.new_rng(), self._wanted.fault_rate, self.faults)
            levels = {"transmit_full_scale_dbm": round(sent_dbm + 25), "receive_full_scale_dbm": round(noise_dbm + 100)}
            unit = RadioUnit(self._rig, faults, both, (*levels.values(),), is_base=role == "downlink_source")  # type: ignore[arg-type]
            server = self._stack.enter_context(contextlib.closing(IioServer(unit, f"{role}-{self.seed}", self._lock)))
            self._servers[role], options = (
                [server],
                levels | {"most_dbm": round(sent_dbm + 20), "timeout_s": max(self._timeout_s, _TIMEOUT_S)},
            )
            self.instruments[role] = {"driver": "ad9361", "address": server.address, **options}

    def _add_baseband(self, direction: str, channels: int) -> None:
        rig = self._rig
        self._add(
            f"{direction}_source",
            "milac-baseband-source",
            [lambda faults: _firmware.BasebandSource(rig, direction, channels, faults)],
        )
        receiver = rig.sinks[direction] = _firmware.BasebandReceiver(rig, direction)
        self._add(f"{direction}_receiver", "milac-baseband-receiver", [lambda _: receiver])

    def _add_passband(self, direction: str, sent: int, heard: int, source: Mixer, receiver: Mixer) -> None:
        rack: list[Generator] = []
        units: list[Any] = [lambda faults: Generator(self._rig, direction, sent, rack, source, faults)] * math.ceil(
            sent / 2
        )
        self._add(f"{direction}_source", "keysight-33500", units, if_hz=source.if_hz, gain_db=source.gain_db)
        options: dict[str, Any] = {"if_hz": receiver.if_hz, "gain_db": receiver.gain_db, "delay_s": LATENCY_S}
        if direction == "uplink":
            options["reference_channel"] = heard = heard + 1
        driver, model = (
            ("infiniivision", _scopes.InfiniiVision) if heard <= 4 else ("tektronix-mso", _scopes.TektronixMso)
        )
        scope = self._rig.sinks[direction] = model(self._rig, direction, (receiver, source))
        if isinstance(scope, _scopes.TektronixMso) and self._wanted.hostile and heard < 8:
            options["trigger_channel"] = scope.lose_aux_input()
        self._add(f"{direction}_receiver", driver, [lambda _: scope], **options)


def emulate(
    setup: Setup | Design,
    seed: int = 1,
    *,
    defect: str | None = None,
    timeout_s: float | None = None,
    channel: Channel | None = None,
    errors: HiddenErrors | None = None,
    instruments: VirtualInstruments | None = None,
) -> VirtualLab:
    """Serve a twin as SCPI instruments on loopback, in threads of this process.

    Args:
        setup: The design whose twin it is, or a setup, whose keys then stand for the last three arguments.
        seed: Chooses every random draw.
        defect: A key of `DEFECTS`, to break the lab on purpose.
        timeout_s: The drivers' timeout, in s, which a late reply outlasts.
        channel, errors: As for `Twin`.
        instruments: Which instruments to serve.

    Returns:
        The lab. Close it, or use it in a with block.
    """
    check_seed(seed)
    if defect is not None and defect not in DEFECTS:
        raise InputError(f"unknown defect {defect!r}; {suggest(defect, DEFECTS)}")
    if not isinstance(setup, Setup):
        check_given(setup, "emulate")
        twin = world_of(setup, cast(Channel, channel), seed, errors, instruments)
    elif (channel, errors, instruments) != (None, None, None):
        raise InputError("a setup has its channel, errors and instruments in its keys; pass them only with a Design")
    else:
        twin = twin_of(setup, seed)
    timeout_s = timeout_s or (_TIMEOUT_WITH_FAULTS_S if twin.wanted.fault_rate else _TIMEOUT_S)
    with contextlib.ExitStack() as stack, speaking_for(twin.design):
        lab = VirtualLab(setup, seed, defect, timeout_s, stack, twin)
        lab._stack = stack.pop_all()
    atexit.register(lab.close)
    return lab
