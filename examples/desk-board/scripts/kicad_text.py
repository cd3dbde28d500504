"""A layout as the text of KiCad 6's files. Later versions of KiCad open them too."""

import json

import layout
from layout import Layout, Placed
from parts import Footprint, Pad, Point

LIBRARY = "desk"
# Where the layout's origin is on KiCad's sheet.
SHEET_X, SHEET_Y = 100, 80
_LAYERS = """(layers
  (0 "F.Cu" signal) (1 "In1.Cu" power) (2 "In2.Cu" power) (31 "B.Cu" signal)
  (34 "B.Paste" user) (35 "F.Paste" user) (36 "B.SilkS" user) (37 "F.SilkS" user) (38 "B.Mask" user) (39 "F.Mask" user)
  (44 "Edge.Cuts" user) (46 "B.CrtYd" user) (47 "F.CrtYd" user) (48 "B.Fab" user) (49 "F.Fab" user))"""
_PREPREG = '(type "prepreg") (thickness 0.2104) (material "FR4 7628") (epsilon_r 4.4) (loss_tangent 0.02)'
_STACKUP = f"""(stackup
  (layer "F.SilkS" (type "Top Silk Screen")) (layer "F.Paste" (type "Top Solder Paste"))
  (layer "F.Mask" (type "Top Solder Mask") (thickness 0.01))
  (layer "F.Cu" (type "copper") (thickness 0.035))
  (layer "dielectric 1" {_PREPREG})
  (layer "In1.Cu" (type "copper") (thickness 0.0152))
  (layer "dielectric 2" (type "core") (thickness 1.065) (material "FR4") (epsilon_r 4.6) (loss_tangent 0.02))
  (layer "In2.Cu" (type "copper") (thickness 0.0152))
  (layer "dielectric 3" {_PREPREG})
  (layer "B.Cu" (type "copper") (thickness 0.035))
  (layer "B.Mask" (type "Bottom Solder Mask") (thickness 0.01))
  (layer "B.Paste" (type "Bottom Solder Paste")) (layer "B.SilkS" (type "Bottom Silk Screen"))
  (copper_finish "ENIG") (dielectric_constraints no))"""
_RULES = {
    "min_clearance": 0.15,
    "min_track_width": 0.15,
    "min_via_diameter": 0.6,
    "min_via_annular_width": 0.15,
    "min_through_hole_diameter": 0.3,
    "min_hole_to_hole": 0.5,
    "min_hole_clearance": 0.25,
    "min_copper_edge_clearance": 0.3,
    "min_silk_clearance": 0.0,
}


def _xy(point: Point) -> str:
    return f"{round(point[0], 4):g} {round(point[1], 4):g}"


def _on_sheet(point: Point) -> str:
    return _xy((point[0] + SHEET_X, point[1] + SHEET_Y))


def _font(height: float) -> str:
    return f"(effects (font (size {height:g} {height:g}) (thickness {0.15 if height > 0.5 else 0.05})))"


def _pad(pad: Pad, degrees: int, net: str) -> str:
    if pad.drill:
        kind = f"{'' if pad.number else 'np_'}thru_hole {'rect' if pad.number == '1' else 'circle'}"
        layers = f"(drill {pad.drill}) (layers *.Cu *.Mask)"
    else:
        # The connectors are soldered by hand, so their large pads get no paste.
        paste = f"{pad.side}.Paste " * (max(pad.size) < 1)
        kind, layers = "smd rect", f"(layers {pad.side}.Cu {paste}{pad.side}.Mask)"
    return f'(pad "{pad.number}" {kind} (at {_xy(pad.at)} {degrees}) (size {_xy(pad.size)}) {layers} {net})'


def _drawing(footprint: Footprint) -> list[str]:
    shapes = [("rect", "F.Fab", 0.05, footprint.body), ("rect", "F.CrtYd", 0.05, footprint.courtyard)]
    shapes += [("line", "F.SilkS", 0.15, mark) for mark in footprint.marks]
    mounting = "through_hole" if footprint.pads[0].drill else "smd"
    return [f"(attr {mounting if footprint.pads[0].number else 'exclude_from_pos_files exclude_from_bom'})"] + [
        f'(fp_{kind} (start {_xy(start)}) (end {_xy(end)}) (layer "{layer}") (width {width}))'
        for kind, layer, width, (start, end) in shapes
    ]


def footprint_file(footprint: Footprint) -> str:
    lines = [f'(footprint "{footprint.name}" (version 20211014) (generator milac) (layer "F.Cu")']
    lines.append(f'(fp_text reference "REF**" (at 0 0) (layer "F.Fab") {_font(0.3)})')
    lines.append(f'(fp_text value "{footprint.name}" (at 0 0) (layer "F.Fab") hide {_font(0.3)})')
    return "\n  ".join([*lines, *_drawing(footprint), *(_pad(pad, 0, "") for pad in footprint.pads)]) + ")\n"


def _placed(own: Placed, nets: dict[str, int]) -> str:
    footprint, label = own.part.footprint, f'(at 0 0 {own.degrees % 180}) (layer "F.Fab") {_font(0.3)}'
    if own.label is not None:
        offset = (complex(*own.label) - complex(*own.at)) * 1j ** (own.degrees // 90)
        label = f'(at {_xy((offset.real, offset.imag))} 0) (layer "F.SilkS") {_font(0.9)}'
    lines = [f'(footprint "{LIBRARY}:{footprint.name}" (layer "F.Cu") (at {_on_sheet(own.at)} {own.degrees})']
    lines.append(f'(fp_text reference "{own.reference}" {label})')
    lines.append(f'(fp_text value "{own.part.value}" (at 0 0) (layer "F.Fab") hide {_font(0.3)})')
    for pad in footprint.pads:
        net = own.nets.get(pad.number)
        lines.append(_pad(pad, own.degrees, "" if net is None else f'(net {nets[net]} "{net}")'))
    return "\n  ".join([*lines, *_drawing(footprint)]) + ")"


def _rectangle(first: Point, second: Point) -> str:
    corners = first, (second[0], first[1]), second, (first[0], second[1])
    return "(polygon (pts " + " ".join(f"(xy {_on_sheet(corner)})" for corner in corners) + "))"


def board_file(board: Layout) -> str:
    """The planes are not yet filled."""
    names = sorted({net for own in board.parts for net in own.nets.values()})
    nets, corners = (
        {name: n for n, name in enumerate(names, 1)},
        ((layout.LEFT, layout.TOP), (layout.RIGHT, layout.BOTTOM)),
    )
    lines = ['(kicad_pcb (version 20211014) (generator milac) (general (thickness 1.596)) (paper "A4")', _LAYERS]
    lines += [f"(setup {_STACKUP} (pad_to_mask_clearance 0.03))", '(net 0 "")']
    lines += [f'(net {number} "{name}")' for name, number in nets.items()]
    lines += [_placed(own, nets) for own in board.parts]
    lines.append(
        f'(gr_rect (start {_on_sheet(corners[0])}) (end {_on_sheet(corners[1])}) (layer "Edge.Cuts") (width 0.02))'
    )
    lines += [
        f'(gr_text "{own.words}" (at {_on_sheet(own.at)}) (layer "F.SilkS") {_font(own.height)})' for own in board.texts
    ]
    for net, side, width, start, end in board.tracks:
        ends = f"(start {_on_sheet(start)}) (end {_on_sheet(end)})"
        lines.append(f'(segment {ends} (width {width}) (layer "{side}.Cu") (net {nets[net]}))')
    for net, at in board.vias:
        size = f"(size {layout.VIA_DIAMETER}) (drill {layout.VIA_DRILL})"
        lines.append(f'(via (at {_on_sheet(at)}) {size} (layers "F.Cu" "B.Cu") (net {nets[net]}))')
    fill = "(connect_pads (clearance 0.2)) (min_thickness 0.2) (fill yes (thermal_gap 0.3) (thermal_bridge_width 0.5))"
    for layer in ("In1.Cu", "In2.Cu"):
        ground = f'(net {nets[layout.GROUND]}) (net_name "{layout.GROUND}")'
        lines.append(f'(zone {ground} (layer "{layer}") (hatch edge 0.5) {fill} {_rectangle(*corners)})')
    keepout = "(keepout (tracks allowed) (vias allowed) (pads allowed) (copperpour not_allowed) (footprints allowed))"
    lines += [f'(zone (net 0) (layer "In1.Cu") (hatch edge 0.5) {keepout} {_rectangle(*own)})' for own in board.cutouts]
    return "\n".join(lines) + ")\n"


def project_file() -> str:
    usual = {"name": "Default", "clearance": _RULES["min_clearance"], "track_width": layout.RF_WIDTH}
    usual |= {"via_diameter": layout.VIA_DIAMETER, "via_drill": layout.VIA_DRILL}
    settings = {"board": {"design_settings": {"meta": {"version": 2}, "rules": _RULES}}, "meta": {"version": 1}}
    return json.dumps(settings | {"net_settings": {"classes": [usual], "meta": {"version": 2}}}, indent=2) + "\n"


def library_table() -> str:
    entry = f'(name "{LIBRARY}") (type "KiCad") (uri "${{KIPRJMOD}}/{LIBRARY}.pretty") (options "") (descr "")'
    return f"(fp_lib_table\n  (lib {entry})\n)\n"
