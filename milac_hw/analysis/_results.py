"""What a block gives."""

import functools
from collections.abc import Mapping, Sequence

import attrs

from milac_hw._arrays import Array, decibels
from milac_hw._display import View, shown
from milac_hw._remarks import Remark
from milac_hw.analysis._power import power_parts
from milac_hw.analysis._wording import result_lines
from milac_hw.circuits._values import Configuration
from milac_hw.control._plan import cost_in
from milac_hw.control._schedule import Epoch, Played
from milac_hw.devices._precoders import inverts
from milac_hw.radio._precoding import sum_rate


@shown
@attrs.frozen(eq=False, kw_only=True)
class Block:
    """What one coherence block gave, for K users, L RF chains and F training frames.

    Rates are in bit/s/Hz. A probe is the twin's knowledge of the true channel, which a lab lacks.
    With a clock, several precoders may send in one block. The SINRs are then the steady ones that give the same rates,
    and `drive`, `configuration` and the losses are those of the precoder that sent the most.
    With N subcarriers, `estimate`, `drive` and `channel` have a first axis of N, and `captures` is (F, N, L, symbols).
    Rates are then means over all N, and `sinr` and `measured_sinr` are the steady ones that give those rates.

    Attributes:
        index: The block's number, from 0.
        captures: The received pilots, (F, L, K), in √W, with their repeats averaged.
            F is 0 in a block without training.
        estimate: The newest channel estimate, (dimension, K), in the subspace of `epoch.plan`.
        drive: What the RF chains send for each user's symbol of unit power, (L, K), in √W.
        sinr: Each user's SINR as a ratio, (K,). It is the true one with a probe, and else the measured one.
        measured_sinr: Each user's SINR as the downlink sounding showed it, (K,).
        sum_rate: Σ log₂(1 + sinr). It is one of the next two, as `downlink.power` says.
        sum_rate_radiated: The sum rate with P_T radiated.
        sum_rate_at_drive: The sum rate with P_T into the first board.
        effective_sum_rate: `sum_rate` times the share of the block that is left for data, without its cyclic prefixes.
        measured_sum_rate: Σ log₂(1 + measured_sinr).
        amplifier_gain_db: The input power over the radiated power, in dB.
        insertion_loss_db: The boards' loss, in dB.
        seconds: The host's time for each step, by the step's name.
        configuration: What the tuned precoding board was sent.
        gain: With ideal cells, the boards' transfer over the unnormalised precoder W.
        synthesis_error_db: With real cells, the relative squared error of the realised precoder, in dB.
        advice: What would help, if the precoder was out of the board's reach.
        channel: The true channel H at the last pilot, (M, K). None without a probe or training, as are the next two.
        error_energy, channel_energy: ‖Ĥ − H‖² and ‖H‖².
        constellation: Some equalised data symbols, (K, n). None if no data was sent, as are the next two.
        evm, bit_error_rate: The data's rms error vector magnitude and its share of wrong bits, as ratios.
        clipped: The number of uplink samples at full scale.
        retries: The number of captures that were taken again.
        estimate_lost: The share of the estimator's result that lay outside the subspace.
        precoder_lost: The share of the precoder's result that lay outside what the boards can give.
        expected_error_db, linear_drive_dbm, bandwidth_hz: As in `Compiled`. They take longer than a block, so only the
            first five blocks have them, or the first on a large array.
        probe_frames: The extra training frames that tracked the statistics.
        tuning_operations, iteration_operations: The real operations that tuning took, and the steps of WMMSE and of
            choosing users.
        renewal_frames: The pilot frames that went through the loaded precoder, to renew the digital matrix.
        switches: How often a board switched.
        data_share: The share of the block that pilots and switches left for data, cyclic prefixes included.
        latency_parts: "host_s", "link_s", "settling_s" and "extra_delay_s" of the precoder that this block began.
            None if it began none.
        calibration_error_db: The part of `expected_error_db` that the calibration adds. Only this part interferes.
        subcarrier_sinr: Each user's SINR on each subcarrier, (N, K). None on one carrier, as is the next.
        transfer: The boards' transmission S21 on each subcarrier by their models, (N, M, L). Despite its name, it is
            twice what the paper and `maths.transfer` call the transfer.
        misfit: How the pilots so far contradict the controller's statistics, or None.
        linear_share: The share of the rate that is left if the power is lowered to `linear_drive_dbm`.
        radiated_dbm: The power that the antennas truly radiated. None without a probe.
        remarks: What was noticed on the bench since the block before. The run's summary has all its remarks.
        response: What the antennas truly radiated for each RF chain, (…, M, L). The users hear channelᵀ·response·drive.
            None without a probe, and in a run's file.
        users: Those that were served, from 0, where there are more than RF chains. The others' SINRs are 0.
        uplink_share: The share of the block in which the users sent data. None without any, as are the next six.
        uplink_sinr, uplink_sum_rate, uplink_measured_sum_rate, uplink_effective_sum_rate, uplink_evm,
            uplink_bit_error_rate: As for the downlink, behind the host's detector.
        epoch: What stays fixed until the statistics change. `epoch.plan` is the plan that the block used.

    Example:
        >>> channel = OneRing(antennas=4, users=2, spacing=0.5)
        >>> design = Design(TunableBoard(inputs=2, outputs=4), channel.statistics)
        >>> block = BaseStation(design, Twin(design, channel)).run_block()
        >>> (block.channel.T @ block.response @ block.drive).shape  # from each user's symbol to each user
        (2, 2)
    """

    index: int
    captures: Array
    estimate: Array
    drive: Array
    sinr: Array
    measured_sinr: Array
    sum_rate: float
    effective_sum_rate: float
    measured_sum_rate: float
    amplifier_gain_db: float
    insertion_loss_db: float
    seconds: Mapping[str, float]
    configuration: Configuration | None = None
    gain: float | None = None
    synthesis_error_db: float | None = None
    advice: str | None = None
    channel: Array | None = None
    error_energy: float | None = None
    channel_energy: float | None = None
    constellation: Array | None = None
    evm: float | None = None
    bit_error_rate: float | None = None
    clipped: int = 0
    retries: int = 0
    estimate_lost: float = 0.0
    precoder_lost: float = 0.0
    expected_error_db: float | None = None
    linear_drive_dbm: float | None = None
    bandwidth_hz: float | None = None
    probe_frames: int = 0
    sum_rate_radiated: float | None = None
    sum_rate_at_drive: float | None = None
    tuning_operations: int | None = None
    epoch: Epoch | None = attrs.field(default=None, repr=False)
    renewal_frames: int = 0
    switches: int | None = None
    data_share: float | None = None
    latency_parts: Mapping[str, float] | None = None
    calibration_error_db: float | None = None
    misfit: str | None = None
    iteration_operations: int | None = None
    subcarrier_sinr: Array | None = None
    transfer: Array | None = None
    linear_share: float | None = None
    radiated_dbm: float | None = None
    remarks: Sequence[Remark] = ()
    response: Array | None = None
    users: Array | None = None
    uplink_share: float | None = None
    uplink_sinr: Array | None = None
    uplink_sum_rate: float | None = None
    uplink_measured_sum_rate: float | None = None
    uplink_effective_sum_rate: float | None = None
    uplink_evm: float | None = None
    uplink_bit_error_rate: float | None = None

    @property
    def subcarrier_rates(self) -> Array | None:
        """The sum rate on each subcarrier, (N,), or None on one carrier."""
        return None if self.subcarrier_sinr is None else sum_rate(self.subcarrier_sinr)

    @property
    def latency_s(self) -> float | None:
        """The time from the last pilot to the precoder that this block began, or None if it began none."""
        return None if self.latency_parts is None else sum(self.latency_parts.values())

    @property
    def nmse_db(self) -> float | None:
        """The estimate's normalised squared error ‖Ĥ − H‖²/‖H‖², in dB. None without a probe."""
        if self.error_energy is None or not self.channel_energy:
            return None
        return decibels(self.error_energy / self.channel_energy)

    @functools.cached_property
    def operations(self) -> tuple[int, int, int, int] | None:
        """The host's real operations in this block: estimation, beamforming, normalisation and synthesis."""
        if self.epoch is None:
            return None
        plan = self.epoch.plan
        # Runs of formats 1 and 2 trained, precoded and sent data alike in every block.
        share = plan.sending_share if self.data_share is None else self.data_share
        precoded = self.latency_parts is not None or self.switches is None
        symbols = (own * plan.design.coherence_symbols for own in (share, self.uplink_share or 0))
        *steps, mixing = cost_in(plan).by_step(len(self.captures) > 0, precoded, *symbols)
        return steps[0], steps[1] + (self.iteration_operations or 0), steps[2], mixing + (self.tuning_operations or 0)

    @property
    def power_parts(self) -> dict[str, float] | None:
        """The watts of each kind of part. None for runs of format 1, which did not count the tuning."""
        if self.epoch is None or self.tuning_operations is None:
            return None
        return power_parts(self.epoch.plan, 10 ** (self.amplifier_gain_db / 10), sum(self.operations or ()))

    def _view(self) -> View:
        results = attrs.asdict(self, recurse=False) | {
            "scheme": None if self.epoch is None else self.epoch.plan.subspace.scheme,
            "held_power": None if self.epoch is None else self.epoch.plan.design.downlink.power,
            "inverts": self.epoch is not None and inverts(self.epoch.plan.loop),
            "nmse_db": self.nmse_db,
            "nmse_theory_db": None,
            "measured_sinr_db": [decibels(value) for value in self.measured_sinr],
        }
        advice = [("Advice", self.advice)] if self.advice else []
        return View([("Index", str(self.index)), *result_lines(results), *advice])


def block_of(played: Played) -> Block:
    precoding = played.precoding
    return Block(
        drive=precoding.drive,
        amplifier_gain_db=precoding.amplifier_gain_db,
        insertion_loss_db=precoding.insertion_loss_db,
        configuration=precoding.configuration,
        gain=precoding.gain,
        synthesis_error_db=precoding.error_db,
        precoder_lost=precoding.lost,
        transfer=played.epoch.plan.band.by_subcarrier(precoding.transfer),
        users=precoding.users,
        epoch=played.epoch,
        **played.fields,
    )
