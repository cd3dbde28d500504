"""Results as labelled lines with units, for the terminal, notebooks and the report alike."""

from collections.abc import Mapping
from typing import Any

from milac_hw._remarks import Remark, remark_lines
from milac_hw.analysis._timing import duration
from milac_hw.control._design import Design, in_its_words
from milac_hw.files._port_order import port_lines

OUTLOOK = ("expected_error_db", "calibration_error_db", "linear_drive_dbm", "bandwidth_hz")
GAP = ("", "")  # between the main figures and the rest
_NOTABLE_SHARE = 1e-4
_NOTABLE_LOSS_DB = 0.05
_ROUNDING_DB = -120


def _cost_lines(s: Mapping[str, Any]) -> list[tuple[str, str]]:
    counts = s["operations"]
    own, digital = counts["total"], counts["digital_total"]
    total = f"{own:,} per block"
    if s["scheme"] != "digital" and digital >= own:
        total += f"; a digital array needs {digital / own:,.1f} times as many ({digital:,})"
    elif s["scheme"] != "digital":
        total += f", which is {own / digital:,.1f} times what a digital array needs ({digital:,})"
    steps = ("estimation", "beamforming", "normalisation", "synthesis")
    parts = ", ".join(f"{name} {counts[name]:,}" for name in steps if counts[name])
    lines = [
        ("Operations", total + "".join(f"; {what} is not counted" for what in s["uncounted"])),
        ("Operations by step", parts),
    ]
    if s["inverts"]:
        lines.append(("Power", 'not shown for ideal cells; set precoding.power = "drive" to see it'))
    elif s["power_w"] is not None:
        watts = ", ".join(f"{name.removesuffix('_w')} {value:.3g}" for name, value in s["power_parts"].items() if value)
        lines += [
            ("Power", f"{s['power_w']:.3g} W: {watts}"),
            ("Energy efficiency", f"{s['bits_per_joule'] / 1e6:.3g} Mbit/J"),
        ]
    return lines


def _timing_lines(s: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = []
    if s["clock"] != "ideal":
        times = {name[:-2].replace("_", " "): own for name, own in s["latency_parts"].items() if own}
        parts = ", ".join(f"{name} {duration(own)}" for name, own in times.items())
        whole = f"{duration(s['latency_s'])} on the {s['clock']} clock, where a block lasts {duration(s['block_s'])}"
        lines += [("Latency", whole), *[("Latency by part", parts)] * (len(times) > 1)]
    if s["precoders"] < s["blocks"]:
        lines.append(("New precoders", f"in {s['precoders']} of {s['blocks']} blocks"))
    if s["clock"] != "ideal" or s["renewal_frames"] or s["precoders"] < s["blocks"]:
        renewed = "; one more pilot frame renews the digital matrix" * bool(s["renewal_frames"])
        data = s["data_share"] + (s["uplink_share"] or 0)
        lines.append(("Each block", f"{data:.1%} is data; the setting changes {s['switches']:.2g} times{renewed}"))
    return lines


def _band_lines(s: Mapping[str, Any]) -> list[tuple[str, str]]:
    if s["subcarriers"] == 1:
        return []
    used = f", of which {s['used_subcarriers']} are used" * (s["used_subcarriers"] < s["subcarriers"])
    prefix = f"{s['prefix_samples']} samples ({duration(s['prefix_samples'] / s['symbol_rate_hz'])})"
    band = f"{s['symbol_rate_hz'] / 1e6:g} MHz in {s['subcarriers']} subcarriers{used}"
    return [("Band", f"{band}; the cyclic prefix has {prefix}")]


def summary_lines(
    s: Mapping[str, Any], design: Design, digital: Mapping[str, Any] | None = None
) -> list[tuple[str, str]]:
    """The main figures, a `GAP`, and the rest. `digital` has the rates of a digital array on the same channels."""
    lines = _condition_lines(s, design.band.unit)
    if s["blocks"]:
        counts = {"Clipped samples": s["clipped"], "Retries": s["retries"]}
        lines = [*_main_lines(s, digital), GAP, *lines, *_detail_lines(s), *_cost_lines(s), *_timing_lines(s)]
        lines += [(label, str(count)) for label, count in counts.items() if count]
    lines = [(label, in_its_words(design, text)) for label, text in lines]
    return lines + remark_lines(Remark(**own) for own in s["remarks"] if s["blocks"])


def _condition_lines(s: Mapping[str, Any], unit: str) -> list[tuple[str, str]]:
    sizes = ", ".join(str(len(users)) for users in s["group_users"])
    ranks = ", ".join(map(str, s["group_ranks"]))
    system = "{antennas} antennas, {chains} RF chains, {users} users".format_map(s)
    selection = f", user selection {s['user_selection']}" if s["user_selection"] else ""
    gains_db = dict.fromkeys(f"{extreme(s['path_gain_db']):.1f}" for extreme in (min, max))
    lines = [
        ("System", f"{system}; {s['blocks']} block{'s' * (s['blocks'] != 1)} with seed {s['seed']}"),
        *_band_lines(s),
        ("Methods", f"estimator {s['estimator']}, precoder {s['method']}" + selection),
        ("Statistics", s["statistics"] + f"; renewed {s['reloads']} times" * bool(s["reloads"])),
        ("User groups", f"{len(s['group_ranks'])}; users in each: {sizes}; channel rank of each: {ranks}"),
        ("Path gain", f"{' to '.join(gains_db)} dB"),
        (
            "Training",
            f"{s['scheme']} scheme with dimension {s['dimension']}, in {s['frames']} frame{'s' * (s['frames'] > 1)}"
            + f" of {s['repeats']} repeats" * (s["repeats"] > 1)
            + f" ({s['training_symbols']} {unit} in all)"
            + f", and {s['probe_frames']:.2g} more frames for tracking" * bool(s["probe_frames"]),
        ),
    ]
    if (tuner := s["tuner"]) is not None:
        lines.append(
            ("Tuner", f"{tuner['method']}; on new channels it keeps {tuner['share']:.1%} of the search's rate")
        )
    return lines


def _both_rates(s: Mapping[str, Any]) -> str:
    radiated = f"{s['sum_rate_radiated']:.2f} bit/s/Hz if P_T is radiated"
    at_input = f"{s['sum_rate_at_drive']:.2f} bit/s/Hz if P_T is the input power"
    tuned, other = (at_input, radiated) if s["held_power"] == "drive" else (radiated, at_input)
    return f"{tuned} (the board is tuned for this case), and {other}"


def result_lines(s: Mapping[str, Any]) -> list[tuple[str, str]]:
    """What one block reached."""
    return _main_lines(s, None) + _detail_lines(s)


def _is_notable(error_db: float | None) -> bool:
    return error_db is not None and error_db > _ROUNDING_DB


def _main_lines(s: Mapping[str, Any], digital: Mapping[str, Any] | None) -> list[tuple[str, str]]:
    known, theory = s["nmse_db"] is not None, s["nmse_theory_db"]
    measured = f"the users measure {s['measured_sum_rate']:.2f}" if known else "as the users measure it"
    lines = [
        ("Sum rate", f"{s['sum_rate']:.2f} bit/s/Hz ({measured})"),
        ("Effective sum rate", f"{s['effective_sum_rate']:.2f} bit/s/Hz, after training and other overhead"),
    ]
    if digital:
        rates = "{sum_rate:.2f} bit/s/Hz, or {effective_sum_rate:.2f} after its overhead".format_map(digital)
        part = f"the first {digital['blocks']:,} of these" if digital["blocks"] < s["blocks"] else "the same"
        lines.append(("Digital array", f"{rates}, on {part} channels"))
    if _is_notable(s["nmse_db"]):
        lines.append(
            ("NMSE", f"{s['nmse_db']:.2f} dB" + (f" (theory gives {theory:.2f} dB)" if _is_notable(theory) else ""))
        )
    elif not known and _is_notable(theory):
        lines.append(("NMSE", f"unknown, because the true channel is unknown (theory gives {theory:.2f} dB)"))
    if s["scheme"] != "digital":
        lines.append(("Insertion loss", f"{s['insertion_loss_db']:z.1f} dB"))
    return lines


def _detail_lines(s: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = [("Measured SINR", f"{min(s['measured_sinr_db']):.1f} to {max(s['measured_sinr_db']):.1f} dB across users")]
    lossy = s["scheme"] != "digital" and abs(s["amplifier_gain_db"]) > _NOTABLE_LOSS_DB
    if s["sum_rate_at_drive"] is not None and lossy and not s["inverts"]:
        lines.append(("Rate and loss", _both_rates(s)))
    if s["evm"] is not None:
        lines.append(("Data", f"EVM {100 * s['evm']:.1f} %, bit error rate {s['bit_error_rate']:.2e}"))
    if s["uplink_sum_rate"] is not None:
        rates = "{uplink_sum_rate:.2f} bit/s/Hz while the users send, and {uplink_effective_sum_rate:.2f} over a block"
        lines.append(("Uplink sum rate", rates.format_map(s)))
    if s["uplink_evm"] is not None:
        lines.append(
            ("Uplink data", f"EVM {100 * s['uplink_evm']:.1f} %, bit error rate {s['uplink_bit_error_rate']:.2e}")
        )
    if lossy and abs(s["amplifier_gain_db"] - s["insertion_loss_db"]) > 0.2:
        lines.append(("Amplifier gain", f"{s['amplifier_gain_db']:z.1f} dB is needed to radiate P_T"))
    if _is_notable(s["synthesis_error_db"]):
        lines.append(
            (
                "Synthesis error",
                f"{s['synthesis_error_db']:.1f} dB between the wanted beams and the board's, by its model",
            )
        )
    if any(s[name] is not None for name in OUTLOOK):
        lines += outlook_lines(s)
    for name, outside in (("estimate", "the subspace"), ("precoder", "what the boards can give")):
        if (share := s[f"{name}_lost"]) > _NOTABLE_SHARE:
            lines.append((f"{name.capitalize()} lost", f"{100 * share:.3g} % of its power lies outside {outside}"))
    return lines


def outlook_lines(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    error, of_calibration, drive, band = (summary[name] for name in OUTLOOK)
    lines = []
    if error is None:
        lines.append(("Expected error", "unknown without a calibration; run milac calibrate"))
    elif of_calibration is not None:
        text = f"{error:.1f} dB on the real board; the calibration's own error is {of_calibration:.1f} dB"
        lines.append(("Expected error", text))
    if drive is not None:
        text = f"up to {drive:.1f} dBm of input power, where distortion is 30 dB below the signal"
        lines.append(("Linear range", text))
    elif summary["insertion_loss_db"] > _NOTABLE_LOSS_DB:  # a lossless board is an ideal, which needs no such warning
        lines.append(("Linear range", "unknown for this kind of cell, so distortion is not checked"))
    if band is not None:
        text = f"{band / 1e6:.3g} MHz, in which the error of one setting's beams stays below −20 dB"
        lines.append(("Board's bandwidth", text))
    return lines


def compiled_lines(s: Mapping[str, Any], cell: str, under_load: bool) -> list[tuple[str, str]]:
    """From `Compiled.summary()`, to which trimming may have added "measured_errors_db"."""
    lines = [("Board", f"{s['inputs']} inputs, {s['outputs']} outputs, {cell} cells, {s['frequency_hz'] / 1e6:g} MHz")]
    if s["network_ports"] is not None:
        lines += port_lines(s["network_ports"])
    load = ", under the antennas' load" if under_load else ""
    lines += [
        ("Gain", f"{s['gain']:.6g}, in S21/2 · digital = gain · matrix{load}"),
        ("Error", f"{s['error_db']:.1f} dB" if _is_notable(s["error_db"]) else "none but that of rounding"),
        ("Insertion loss", f"{s['insertion_loss_db']:.1f} dB"),
        ("Network", f"{'passive' if s['passive'] else 'active'}, {'stable' if s['stable'] else 'unstable'}"),
    ]
    if s["codes"] is not None:
        lines.append(("Cells at a limit", f"{len(s['saturated_cells'])} of {len(s['codes'])}"))
        lines += outlook_lines(s)
    if errors := s.get("measured_errors_db"):
        lines.append(
            ("Measured errors", ", ".join(f"{error:.1f}" for error in errors) + " dB, one for each round of trimming")
        )
    return lines + [("Advice", s[name]) for name in ("advice", "drive_advice") if s[name]]
