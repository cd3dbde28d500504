"""Which design gives the most bits per joule, over the number of antennas and the transmit power.

All designs radiate P_T to 4 users, under the conditions of `milac compare`. Each takes its best form: the noise in its
receivers or in amplifiers at the antennas, and its power amplifiers before or behind its network. A form that would
distort is left out. The MiLAC has varactors without a layout, and the one-pass tuner.
Usage: python efficiency.py FOLDER FIGURE.png. It takes about 20 minutes of one core, and resumes from the folder.
"""

import itertools
import logging
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from tuning import sized

from milac_hw import load_setup
from milac_hw.studies import compare, interval

# Each array, and by how much its varactors' admittance is divided.
ANTENNAS = {8: 1, 16: 1, 32: 1, 64: 2, 128: 3}
POWERS_DBM, USERS, DROPS, BLOCKS = (0, 10, 20, 30, 40), 4, 6, 10
SHIFTERS = {"board.cell": "phase-shifter"}
RIVALS = {
    "digital": {"training.scheme": "digital"},
    "hybrid, fully connected": SHIFTERS,
    "hybrid, subarrays": SHIFTERS | {"board.topology": "subarrays"},
    "Butler matrix": {"board.cell": "butler"},
}
LOSSLESS_BUTLER = {"board.cell": "butler", "board.selector_loss_db": 0, "board.splitter_loss_db": 0}
COLOURS = dict(
    zip([*RIVALS, "MiLAC", "a tie"], ["#bbbbbb", "#e8a0a0", "#f3c98b", "#a8d5a2", "#8fb8e8", "#f7f4ea"], strict=True)
)
POWER = load_setup("bench").power
# What each assumed figure is changed to, to see which wins depend on it.
CHANGES = {
    "cells of three times the power": {"cell_w": 3 * POWER.cell_w},
    "amplifiers of three times the idle power": {"idle_w": 3 * POWER.amplifier_idle_w},
    "low-noise amplifiers of three times the power": {"lna_w": 3 * POWER.lna_w},
    "chains and converters of a third of the power": {"chains": 1 / 3},
    "amplifiers of 10 dB less gain": {"gain_db": POWER.amplifier_gain_db - 10},
    "a Butler matrix with no loss": {"butler": "lossless Butler matrix"},
}


class Form(NamedTuple):
    """One way to build a design, and its Mbit/J in each drop."""

    design: str
    name: str
    efficiency: np.ndarray


def measure(folder: Path, antennas: int, dbm: int) -> dict[tuple[str, str], tuple[dict, dict]]:
    setup = load_setup("bench", {"system.antennas": antennas, "system.users": USERS, "system.transmit_dbm": dbm})
    designs = RIVALS | {"lossless Butler matrix": LOSSLESS_BUTLER}
    designs["MiLAC"] = sized(antennas, USERS, ANTENNAS[antennas]) | {"precoding.tuning": "direct"}
    forms = [(design, noise) for design in designs for noise in ("receivers", "lnas")]
    forms.remove(("digital", "lnas"))
    setups = {
        f"{design}, {noise}": load_setup(setup, designs[design] | {"system.uplink_noise": noise})
        for design, noise in forms
    }
    found = compare(setups, blocks=BLOCKS, drops=DROPS, out=folder / f"{antennas}-{dbm}", formats=())
    radiated = [own for own in zip(found.rows, found.samples, strict=True) if own[0]["power"] == "radiated"]
    return dict(zip(forms, radiated, strict=True))


def best_forms(found: dict[tuple[str, str], tuple[dict, dict]], antennas: int, dbm: int, change: dict) -> list[Form]:
    """Each design in its best form, and the best design first. `change` replaces figures of the power model."""
    best: dict[str, Form] = {}
    for ((design, noise), (row, drops)), behind in itertools.product(found.items(), (False, True)):
        if "Butler" in design and design != change.get("butler", "Butler matrix"):
            continue
        drive_dbm = dbm + row["amplifier_gain_db"] - behind * change.get("gain_db", POWER.amplifier_gain_db)
        if drive_dbm > (row.get("linear_drive_dbm") or np.inf) or (behind and design == "digital"):
            continue
        chains = antennas if design == "digital" else USERS
        amplifiers, lnas = antennas if behind else chains, antennas if noise == "lnas" else chains
        watts = drops["power_behind_w" if behind else "power_w"].copy()
        watts += drops["cells_w"] * (change.get("cell_w", POWER.cell_w) / POWER.cell_w - 1)
        watts += amplifiers * (change.get("idle_w", POWER.amplifier_idle_w) - POWER.amplifier_idle_w)
        watts += lnas * (change.get("lna_w", POWER.lna_w) - POWER.lna_w)
        watts += (chains * POWER.chain_w + drops["converters_w"]) * (change.get("chains", 1) - 1)
        # The symbol rate is 1 MHz, so bit/s/Hz over watts is Mbit/J.
        form = Form(design, f"{noise}, {'behind' if behind else 'before'}", drops["effective_sum_rate"] / watts)
        if design not in best or form.efficiency.mean() > best[design].efficiency.mean():
            best[design] = form
    return sorted(best.values(), key=lambda form: -form.efficiency.mean())


def lead(forms: list[Form]) -> tuple[float, float] | None:
    """The MiLAC's over its best rival, as a share, with its paired interval. None where it always distorts."""
    own = next((form for form in forms if form.design == "MiLAC"), None)
    rival = next(form for form in forms if form.design != "MiLAC").efficiency
    return own and ((own.efficiency - rival).mean() / rival.mean(), interval(own.efficiency - rival) / rival.mean())


def winner(forms: list[Form]) -> str:
    """The best design, if its paired lead over the next is beyond chance."""
    ahead = forms[0].efficiency - forms[1].efficiency
    return forms[0].design if ahead.mean() > interval(ahead) else "a tie"


def draw(ranked: dict[tuple[int, int], list[Form]], path: str) -> None:
    figure = Figure(figsize=(8, 5.4), layout="constrained")
    axis = figure.add_subplot(xlabel="antennas", ylabel="radiated power P_T (dBm)")
    winners = [[list(COLOURS).index(winner(ranked[size, dbm])) for size in ANTENNAS] for dbm in POWERS_DBM]
    axis.pcolormesh(
        *(np.arange(len(own) + 1) - 0.5 for own in (ANTENNAS, POWERS_DBM)),
        winners,
        cmap=ListedColormap(list(COLOURS.values())),
        vmin=0,
        vmax=len(COLOURS) - 1,
        edgecolors="white",
    )
    for (x, size), (y, dbm) in itertools.product(enumerate(ANTENNAS), enumerate(POWERS_DBM)):
        found = lead(forms := ranked[size, dbm])
        said = "MiLAC distorts" if found is None else f"MiLAC {100 * found[0]:+z.0f} ± {100 * found[1]:.0f}%"
        axis.text(x, y, f"{forms[0].efficiency.mean():.3g} Mbit/J\n{said}", ha="center", va="center", size=9)
    axis.set_xticks(range(len(ANTENNAS)), [str(size) for size in ANTENNAS])
    axis.set_yticks(range(len(POWERS_DBM)), [str(dbm) for dbm in POWERS_DBM])
    axis.set_title("The most bits per joule for 4 users, and the MiLAC's lead over its best rival")
    handles = [Patch(color=colour, label=name) for name, colour in COLOURS.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False, fontsize=9)
    figure.savefig(path, dpi=120)


def main(folder: str, path: str) -> None:
    found, ranked = {}, {}
    for place in itertools.product(ANTENNAS, POWERS_DBM):
        found[place] = measure(Path(folder), *place)
        ranked[place] = best_forms(found[place], *place, {})
        print(place, "; ".join(f"{own.design} ({own.name}) {own.efficiency.mean():.3g}" for own in ranked[place]))
    draw(ranked, path)
    wins = [place for place, forms in ranked.items() if (own := lead(forms)) and own[0] > own[1]]
    print("The MiLAC wins at", wins)
    for label, change in CHANGES.items():
        leads = {place: lead(best_forms(found[place], *place, change)) for place in wins}
        print(
            f"With {label} it no longer wins at", [place for place, own in leads.items() if not own or own[0] <= own[1]]
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(*sys.argv[1:])
