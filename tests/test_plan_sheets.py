"""What is sent: the PDF, the PNG and the DXF, as other programs read them."""

from types import SimpleNamespace

import ezdxf.recover
import numpy as np
import pypdfium2
import pytest
import shapely
from exact_house import AREAS, NAMES, TRUTH, House, edit, floor_of, layout_of, link, room_of
from PIL import Image

from sccm.geometry import layout
from sccm.products.plan import writing
from sccm.products.plan.lettering import SMALLEST, fitted_label
from sccm.products.plan.model import Room, polygon_of, read_floor
from sccm.products.plan.openings import seen_openings
from sccm.products.plan.outdoors import is_open_air, outdoor_spaces
from sccm.products.plan.outlines import PlacedLayout
from sccm.products.plan.pdf import as_pdf
from sccm.products.plan.rooms import fit_rooms
from sccm.products.plan.shapes import Drawing, as_image
from sccm.products.plan.sheets import draw_sheet
from sccm.products.plan.symbols import ACCENT
from sccm.trainer.floor_plan import FloorPlan, Opening
from sccm.trainer.floor_plan import Room as TrueRoom

LINKS, TITLE = [link(0, 3), link(0, 4)], "Küche (1) \\ 一楼"


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    house, out = House(), tmp_path_factory.mktemp("sent")
    first = house.plan(links=LINKS)
    edits = [edit(first, 1, "measure", ends=[(4, 2), (6, 2)]), edit(first, 8, "outdoors", at=(1, 3))]
    plan = house.plan(links=LINKS, edits=edits, titles={NAMES[0]: TITLE}, camera_dots=False)
    house.images.workspace = SimpleNamespace(out=out)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writing, "write_mesh", lambda *_: None)  # the house has no pictures
        writing.write_plan(house.drawn, house.result, house.corrections)
    return SimpleNamespace(out=out, plan=plan, floors=house.drawn.floors)


def has_dots(page):
    pixels = np.asarray(page.render(scale=2).to_pil().convert("RGB"))
    return (pixels == tuple(bytes.fromhex(ACCENT[1:]))).all(-1).any()


def test_the_pdf_has_an_a4_page_for_each_storey_with_its_totals_and_measurements(sent):
    pages = list(pypdfium2.PdfDocument(sent.out / "plan.pdf"))
    lower, upper = (page.get_textpage().get_text_range() for page in pages)
    assert pages[0].get_size() == pytest.approx((841.9, 595.3), abs=0.1)
    total = sum(floor["area"] for floor in sent.plan["floors"])
    assert total == pytest.approx(2 * sum(AREAS) - AREAS[2] - 2.5, abs=2)
    assert all(words in lower for words in (TITLE, "Lounge", "Dining", "3.00 m", f"{total:.1f} m² on all 2"))
    assert "Storey 2" in upper and f"{room_of(sent.plan, 8)['area']:.1f} m² outdoors" in upper
    assert not has_dots(pages[0])
    assert has_dots(pypdfium2.PdfDocument(as_pdf([draw_sheet(sent.floors[0], False, None)]))[0])


def test_the_png_prints_as_a4_and_the_dxf_opens_on_its_drawing(sent):
    picture = Image.open(sent.out / "plan.png")
    assert 25.4 * picture.width / picture.info["dpi"][0] == pytest.approx(297, abs=0.1)
    document, auditor = ezdxf.recover.readfile(sent.out / "plan.dxf")
    header, space = document.header, document.modelspace()
    assert not auditor.errors and header["$DIMTXT"] < 0.2 and chr(header["$DIMDSEP"]) == "."
    assert {dimension.dxf.dimstyle for dimension in space.query("DIMENSION")} == {header["$DIMSTYLE"]}
    corners = np.vstack([it.get_points("xy") for it in space.query('LWPOLYLINE[layer=="ROOMS"]')])
    assert np.r_[header["$EXTMIN"][:2], header["$EXTMAX"][:2]] == pytest.approx(
        np.r_[corners.min(0), corners.max(0)], abs=1.5
    )
    assert {"STAIRS", "OUTDOORS"} <= (layers := {it.dxf.layer for it in space}) and "VIEWS" not in layers


def test_a_stored_floor_is_read_back_as_it_was_drawn(sent):
    read, drawn = read_floor(floor_of(sent.plan, 0)), sent.floors[0]
    assert read.area == pytest.approx(drawn.area, abs=0.01) and read.measurements[0].width == pytest.approx(
        2, abs=0.01
    )


@pytest.mark.parametrize("name", ["WC", "Guest bathroom with shower", "WWWWWWWWWWWW"])
@pytest.mark.parametrize("outline", [(5, 5, 55, 45), (5, 5, 13, 55), (5, 5, 55, 10), "ell"])
def test_a_label_s_ink_stays_inside_its_room_at_a_readable_size(name, outline):
    room = (
        shapely.box(5, 5, 55, 55) - shapely.box(17, 17, 55, 55) if outline == "ell" else shapely.box(*outline)
    )
    texts, _ = fitted_label(
        room, name, ["3.0 m × 2.0 m", "6.0 m²"], 30 + 30j, 3.8, shapely.Polygon(), ("#000", "#000")
    )
    y, x = np.nonzero(np.asarray(as_image([Drawing(60 + 60j, texts)]))[..., 0] < 200)
    assert shapely.contains_xy(room, x / 6, y / 6).all() and min(text.size for text in texts) >= SMALLEST
    assert " ".join(text.text for text in texts).startswith(name)


def test_a_name_that_cannot_fit_goes_to_a_key(sent):
    floor = read_floor(floor_of(sent.plan, 0))
    floor.rooms.append(
        Room("Broom cupboard", [], 0.15 * np.array([0, 1, 1 + 1j, 1j]) + 5, np.ones(4, bool), 2)
    )
    texts = [getattr(shape, "text", "") for shape in draw_sheet(floor, False, None).shapes]
    assert "1" in texts and any(text.startswith("1  Broom cupboard") for text in texts)


def placed(plan, room, spot):
    return PlacedLayout(room, layout_of(plan, room, spot, 0), 1, complex(spot[1], spot[0]))


def true_rooms(count):
    return [
        Room("", [at], np.array(it.polygon)[::-1] @ [1j, 1], np.ones(4, bool), 1.7)
        for at, it in enumerate(TRUTH.rooms[:count])
    ]


@pytest.mark.parametrize("kind", ["door", "window"])
def test_what_the_room_behind_does_not_show_is_no_door_or_window(kind):
    """A mirror in the hall, on the wall of the large room."""
    mirror = FloorPlan(TRUTH.rooms, [Opening(kind, (0, None), TRUTH.openings[0].ends, 0, 1.4)], 0.09)
    views = {0: placed(mirror, 0, (1.5, 1)), 1: placed(mirror, 1, (5, 1))}
    views[0].layout.log_depth[..., 0] = np.log(4)  # its reflection is taken for what lies behind it
    assert sum(map(len, seen_openings(true_rooms(1), views))) == 1
    assert seen_openings(true_rooms(2), views) == ([], [])


def test_a_wide_opening_is_an_archway_and_glazing_down_to_the_floor_is_a_door_but_not_upstairs():
    openings = [
        Opening("archway", (0, None), ((3.045, 0.3), (3.045, 1.5)), 0, 1.4),
        Opening("window", (0, None), ((1, -0.045), (2, -0.045)), 0, 1.4),
    ]
    views = {0: placed(FloorPlan(TRUTH.rooms, openings, 0.09), 0, (1.5, 1))}
    views[0].layout.log_depth[..., 0] = np.log(3)
    assert sorted(door.kind for door in seen_openings(true_rooms(1), views)[0]) == ["archway", "shut"]
    assert list(map(len, seen_openings(true_rooms(1), views, is_upstairs=True))) == [1, 1]


def test_a_balcony_whose_view_is_taken_for_its_floor_is_cut_short_and_is_outdoors():
    overlooked = FloorPlan([TrueRoom("hall", 0, [(-6, -8), (6, -8), (6, 0.5), (-6, 0.5)], 0, 1.7)], [], 0.09)
    view = placed(overlooked, 0, (1.5, -0.6))
    assert not is_open_air(view.layout, None)
    view.layout.columns[:100, layout.KIND] = 8 * np.eye(5)[layout.WINDOW]
    seen = layout.Layout(np.full((80, 160, 2), 2.5), view.layout.columns)
    (balcony,) = outdoor_spaces([view], 1, hall := true_rooms(1))
    assert is_open_air(seen, None) and balcony.is_outdoors and 1 < balcony.polygon.area < 7
    assert not balcony.polygon.intersects(hall[0].polygon)


def test_a_label_shrinks_to_clear_a_door_s_swing_but_keeps_its_facts():
    room, swing = shapely.box(0, 0, 30, 16), shapely.box(0, 0, 14, 16)
    texts, box = fitted_label(room, "Bedroom", ["6.0 m²"], 15 + 8j, 3.8, swing, ("#000", "#000"))
    assert not box.intersects(swing) and [text.text for text in texts] == ["Bedroom", "6.0 m²"]


def test_an_outline_that_covers_the_next_room_too_loses_neither():
    hall, lounge = placed(TRUTH, 0, (1.5, 1)), placed(TRUTH, 1, (4.5, 1))
    both = FloorPlan([TrueRoom("hall", 0, [(0, 0), (7, 0), (7, 4), (0, 4)], 0, 1.7)], [], 0.09)
    unsure = placed(both, 0, (5.5, 3))
    unsure.layout.columns[:, layout.ERROR] = 3
    rooms = {
        min(it.shift.imag for it in views): corners for corners, views in fit_rooms([hall, lounge, unsure], 1)
    }
    assert {x: polygon_of(corners).area for x, corners in rooms.items()} == pytest.approx(
        {1.5: 6, 4.5: 15.6}, rel=0.1
    )
