"""Write all the files of the desk board, and check it. It needs Debian's kicad, gerbv and python3-matplotlib.

Usage: /usr/bin/python3 make.py. That is the Python that has KiCad's module.
"""

import csv
import subprocess
import sys
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import kicad_text
import layout
import pcbnew
from check import BOARD, check
from layout import Layout
from schematic import draw_schematic

FOLDER = BOARD.parent.parent
PLOTTED = ("F.Cu", "In1.Cu", "In2.Cu", "B.Cu", "F.Mask", "B.Mask", "F.Paste", "F.SilkS", "Edge.Cuts")
# The picture's layers and their colours, from the front.
PICTURE = {"F_SilkS.gto": "#ffffffff", "F_Mask.gts": "#f0d070ff", "F_Cu.gtl": "#4fb070ff", "B_Cu.gbl": "#4078c8c0"}


def write_kicad_files(drawn: Layout) -> pcbnew.BOARD:
    (library := BOARD.with_name(f"{kicad_text.LIBRARY}.pretty")).mkdir(parents=True, exist_ok=True)
    for footprint in {own.part.footprint for own in drawn.parts}:
        (library / f"{footprint.name}.kicad_mod").write_text(kicad_text.footprint_file(footprint))
    BOARD.with_name("fp-lib-table").write_text(kicad_text.library_table())
    BOARD.with_suffix(".kicad_pro").write_text(kicad_text.project_file())
    BOARD.write_text(kicad_text.board_file(drawn))
    board = pcbnew.LoadBoard(str(BOARD))
    pcbnew.ZONE_FILLER(board).Fill(board.Zones())
    pcbnew.SaveBoard(str(BOARD), board, True)
    return board


def plot_gerbers(board: pcbnew.BOARD, folder: str) -> None:
    plotter = pcbnew.PLOT_CONTROLLER(board)
    options = plotter.GetPlotOptions()
    options.SetOutputDirectory(folder)
    options.SetUseGerberProtelExtensions(True)
    options.SetUseGerberX2format(False)
    options.SetIncludeGerberNetlistInfo(False)
    options.SetExcludeEdgeLayer(True)
    options.SetPlotFrameRef(False)
    options.SetDrillMarksType(pcbnew.PCB_PLOT_PARAMS.NO_DRILL_SHAPE)
    options.SetSubtractMaskFromSilk(False)
    for name in PLOTTED:
        plotter.SetLayer(getattr(pcbnew, suffix := name.replace(".", "_")))
        plotter.OpenPlotfile(suffix, pcbnew.PLOT_FORMAT_GERBER, name)
        plotter.PlotLayer()
    plotter.ClosePlot()
    drills = pcbnew.EXCELLON_WRITER(board)
    drills.SetFormat(True)
    drills.SetOptions(False, False, pcbnew.wxPoint(0, 0), False)
    drills.CreateDrillandMapFilesSet(folder, True, False)


def draw_picture(gerbers: Path, path: Path) -> None:
    """From the Gerber files, so that it shows what a board house will make."""
    layers = {"PTH.drl": "#000000ff", "NPTH.drl": "#000000ff", "Edge_Cuts.gm1": "#ffffffff"} | PICTURE
    colours = [f"--foreground={colour}" for colour in layers.values()]
    command = ["gerbv", "--export=png", "--dpi=450", "--antialias", "--border=2", "--background=#123820", *colours]
    subprocess.run([*command, f"--output={path}", *(gerbers / f"desk-{name}" for name in layers)], check=True)


def write_table(name: str, header: str, rows: Iterable[Iterable[object]]) -> None:
    with (FOLDER / name).open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header.split(","), *rows])


def write_tables(drawn: Layout) -> None:
    """Placements are in the Gerber files' coordinates, where y points up. The connectors are soldered by hand."""
    references, placements = defaultdict(list), []
    for own in drawn.parts:
        references[own.part].append(own.reference)
        if own.part.number and not own.reference.startswith("J"):
            x, y = own.at[0] + kicad_text.SHEET_X, -own.at[1] - kicad_text.SHEET_Y
            placements.append((own.reference, f"{x:.3f}mm", f"{y:.3f}mm", "Top", own.degrees))
    rows = [
        (",".join(names), len(names), part.value, part.footprint.name, part.maker, part.number, part.description)
        for part, names in references.items()
        if part.number
    ]
    write_table("parts.csv", "Designator,Quantity,Comment,Footprint,Manufacturer,Part number,Description", rows)
    write_table("placement.csv", "Designator,Mid X,Mid Y,Layer,Rotation", placements)


def main() -> int:
    board = write_kicad_files(drawn := layout.desk_board())
    with tempfile.TemporaryDirectory() as folder:
        plot_gerbers(board, folder)
        with zipfile.ZipFile(FOLDER / "gerbers.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(Path(folder).iterdir()):
                archive.write(path, path.name)
        draw_picture(Path(folder), FOLDER / "board.png")
    write_tables(drawn)
    draw_schematic(FOLDER / "schematic.png")
    return check(BOARD)


if __name__ == "__main__":
    sys.exit(main() > 0)
