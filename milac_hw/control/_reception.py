"""Uplink data on the bench: the served users send, the front end combines, and the host detects."""

import functools
import math

import attrs
import numpy as np

from milac_hw._arrays import Array, in_columns, power, transpose
from milac_hw._random import BlockStream, Purpose
from milac_hw.control._design import uplink_powers_w
from milac_hw.control._detection import detector, effective_channel
from milac_hw.control._downlink import Data, send_data
from milac_hw.control._plan import Plan, radiated_beams, sounding_symbols
from milac_hw.control._schedule import Detector
from milac_hw.control._uplink import UplinkPath
from milac_hw.devices._bench import Bench
from milac_hw.devices._data_combiner import DataCombiner, precoder_listens
from milac_hw.devices._precoders import Precoder
from milac_hw.radio._estimation import dft_pilots
from milac_hw.radio._signals import measure_sinr
from milac_hw.tuning._goal import Precoding


class Reception:
    """`combiner` is None where the precoder's own setting listens."""

    def __init__(self, plan: Plan, bench: Bench, path: UplinkPath) -> None:
        design, band = plan.design, plan.band
        self._plan, self._path, self._data = plan, path, BlockStream(bench.seed, Purpose.UPLINK_DATA)
        self._sounding = band.scrambled(dft_pilots(design.users, sounding_symbols(design)))
        self._amplitudes = np.sqrt(uplink_powers_w(design, plan.path_gains))
        self._missed = np.zeros(design.users)
        for group in () if design.estimator.reads_truth else plan.subspace.groups:
            self._missed[group.users] = (group.eigenvalues / (1 + plan.estimate_snr * group.eigenvalues)).mean()
        self.combiner = None
        if not precoder_listens(plan):
            # Its slot follows the training frames, any precoder, and the probes of tracking.
            probes = 1 + math.ceil(design.antennas / plan.chains) if design.training.tracking_share else 0
            self.combiner = DataCombiner(plan, bench.boards, plan.frames + max(plan.is_single, probes))
            self.combiner.prepare()

    def _users(self, precoding: Precoding) -> Array:
        return np.arange(self._plan.design.users) if precoding.users is None else precoding.users

    def prepared(self, precoding: Precoding, estimate: Array) -> Precoding:
        """With the setting that listens to its users, and that one's work."""
        if self.combiner is None:
            return precoding
        users = self._users(precoding)
        configuration, transfer, operations = self.combiner.design(estimate[..., users], self._amplitudes[users])
        return attrs.evolve(
            precoding, receiving=(configuration, transfer), operations=precoding.operations + operations
        )

    def _transfer(self, precoding: Precoding, precoder: Precoder) -> Array | None:
        plan, unit = self._plan, np.eye(self._plan.chains)
        transfer = precoding.transfer if precoding.receiving is None else precoding.receiving[1]
        if transfer is None and plan.models:
            transfer = radiated_beams(plan, unit, precoder.sent)
        elif transfer is None and plan.array.through is not None:
            transfer = plan.band.across(lambda offset_hz: plan.array.at(offset_hz).forward(unit))
        return None if transfer is None else plan.band.in_use(transfer)

    def detector(self, precoding: Precoding, precoder: Precoder, estimate: Array, renewed: Array | None) -> Detector:
        """From the newest `estimate`, or from the Fᵀ·H that a pilot frame has `renewed` for this setting."""
        plan, users, transfer = self._plan, self._users(precoding), self._transfer(precoding, precoder)
        if renewed is None or self.combiner is not None:
            effective = effective_channel(plan.loop, transfer, plan.band.in_use(estimate)[..., users])
        else:
            effective = renewed[..., users]
        amplitudes = in_columns(self._amplitudes[users], users, plan.design.users)
        rows = detector(
            plan.loop, transfer, effective * amplitudes[users], amplitudes**2 @ (plan.path_gains * self._missed)
        )
        arriving_w = power(effective * amplitudes[users]).sum(axis=-1).max(axis=-1).mean()
        # The estimate may be stale, so the level is not taken below the usual one.
        level_w = max(arriving_w, amplitudes**2 @ plan.path_gains) + plan.noise_w + plan.loop.receiver_noise_w
        return Detector(
            plan.band.filled(transpose(in_columns(transpose(rows), users, len(amplitudes)))), amplitudes, level_w
        )

    def send(self, found: Detector, precoder: Precoder, symbols: Array) -> Array:
        """What the detector makes of the users' `symbols`, (…, K, n). Both are on the used subcarriers."""
        band = self._plan.band
        heard = self._path.hear(
            self.combiner or precoder, band.filled(found.amplitudes[:, None] * symbols), found.level_w
        )
        return band.in_use(found.rows @ heard)

    def sound(self, found: Detector, precoder: Precoder) -> tuple[Array, Array]:
        """Each user's gain and SINR behind the detector, both (…, K)."""
        gains, sinrs = measure_sinr(self._sounding, self.send(found, precoder, self._sounding))
        return self._plan.band.filled(gains), self._plan.band.filled(sinrs)

    def send_data(self, found: Detector, precoder: Precoder, gains: Array, block: int, share: float) -> Data:
        send, plan = functools.partial(self.send, found, precoder), self._plan
        return send_data(plan, send, self._data.at(block), gains, share, plan.design.uplink.share)
