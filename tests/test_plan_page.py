"""Correcting a plan on the page, in Chromium. The jobs service is a stand-in that draws the exact house at once."""

import json
import mimetypes
from dataclasses import asdict
from urllib.parse import urlsplit

import pytest
from exact_house import AREAS, METRES, NAMES, House, floor_of, link, point, room_of
from playwright.sync_api import expect

from sccm.server import pages
from sccm.sfm.reading.corrections import parse_corrections
from sccm.sfm.results.report import Report

JOB = "0" * 32


class Service:
    def __init__(self):
        self.house, self.revision, self.is_offline, self.is_running, self.uploads = (
            House(),
            0,
            False,
            False,
            0,
        )
        self.plan = self.house.plan(links=[link(0, 3)])

    def _status(self):
        groups = [[NAMES[view] for view in group.poses] for group in self.house.result.groups]
        report = asdict(Report(len(NAMES), groups=groups, written=["plan.json"]))
        state = "running" if self.is_running else "done"
        return {
            "state": state,
            "stage": "Drawing",
            "progress": 0.5,
            "revision": self.revision,
            "expires": 0,
        } | {
            "files": f"/reconstructions/{JOB}/",
            "pictures": NAMES,
            "report": report,
        }

    def answer(self, route):
        request, name = route.request, urlsplit(route.request.url).path.rpartition("/")[2]
        if file := pages._FILES.get("place.html" if name == "place" else name):
            return route.fulfill(path=file, content_type=mimetypes.guess_type(file)[0])
        if self.is_offline:
            return route.abort()
        self.uploads += request.method == "POST"
        if request.method == "PUT":
            self.plan = self.house.plan(**parse_corrections(request.post_data_buffer, NAMES).stored())
            self.revision += 1
        known = {JOB: self._status(), "plan.json": self.plan, "corrections": self.house.corrections.stored()}
        content = known.get(name, {"edges": [], "id": JOB})
        return route.fulfill(body=json.dumps(content), headers={"ETag": str(self.revision)})


@pytest.fixture
def tab(browser):
    with browser.new_context(viewport={"width": 1280, "height": 900}) as context:
        page, faults = context.new_page(), []
        page.service = Service()
        page.on("pageerror", lambda error: faults.append(error))
        context.route("**/*", page.service.answer)
        page.goto(f"http://127.0.0.1/place#{JOB}")
        choose_storey_of(page, 0)
        yield page
        assert not faults


def choose_storey_of(tab, view):
    tab.select_option("#floor", label=floor_of(tab.service.plan, view)["title"])


def pixel(tab, x, z):
    script = """async (place) => {
        const { svg, flip } = await import("/viewer/plan-drawing.js");
        svg.scrollIntoView({ block: "nearest" });
        const { x, y } = new DOMPoint(...flip(place)).matrixTransform(svg.getScreenCTM());
        return [x, y];
    }"""
    return tab.evaluate(script, point(tab.service.plan, 1, x, z))


def click(tab, tool, *places):
    tab.check(f"[name=tool][value={tool}]")
    for place in places:
        tab.mouse.click(*pixel(tab, *place))


def drag(tab, start, end):
    tab.mouse.move(*start)
    tab.mouse.down()
    tab.mouse.move(*end)
    tab.mouse.up()


def settled(tab, revision):
    tab.wait_for_function(
        "revision => frames[0].location.search == `?${revision}`", arg=revision, timeout=20_000
    )
    return tab.service.plan


def test_rooms_openings_storeys_and_lengths_are_stated_on_the_page(tab):
    click(tab, "split", (4, 2.2), (6, 2.2))
    assert room_of(settled(tab, 1), 2)["name"] == "Dining"
    click(tab, "change", (7, 1.5))
    tab.select_option("#kind", "door")
    assert not floor_of(settled(tab, 2), 1)["windows"]
    click(tab, "change", (0.6, 3.4))
    tab.check("#outdoors")
    assert room_of(settled(tab, 3), 3)["outdoors"]

    tab.select_option("#units", "feet")
    settled(tab, 4)
    click(tab, "measure", (4, 3.5), (6, 3.5))
    assert floor_of(settled(tab, 5), 1)["measurements"][0]["length"] == pytest.approx(3, abs=0.05)
    tab.once("dialog", lambda dialog: dialog.dismiss())
    for feet in ("520", "12"):
        tab.fill("#metres", feet)
        tab.press("#metres", "Enter")
    assert [it["length"] for it in floor_of(settled(tab, 6), 1)["measurements"]] == [pytest.approx(3.658)]

    for side, view in enumerate((0, 5)):
        tab.locator(".sides select").nth(side).select_option(NAMES[view])
        tab.locator(".sides input").nth(side).fill("30")
    tab.select_option("#way", "down")
    tab.click("#join")
    assert floor_of(settled(tab, 7), 0)["storey"] == 1
    tab.select_option("#storey", "0")
    assert floor_of(settled(tab, 8), 5)["title"] == "Basement"
    expect(tab.locator("#plan .ruler")).not_to_have_count(0)


def test_no_change_is_lost_to_a_rerun_or_to_the_network_and_a_refused_one_is_told(tab):
    service, pixels = tab.service, [pixel(tab, *place) for place in ((7, 0), (7, 0.4), (7, 0.8))]
    click(tab, "corners")
    service.is_running = True
    for start, end in (pixels[:2], pixels[1:]):
        drag(tab, start, end)
    expect(tab.locator("#headline")).to_have_text("Drawing…")
    (box := tab.get_by_label(f"Name of the room of {NAMES[0]}")).fill("Por")
    service.is_running = False
    assert room_of(settled(tab, 2), 1)["area"] == pytest.approx(AREAS[1] - 0.4 * 3.91 * METRES**2, rel=0.03)

    service.is_offline = True
    tab.keyboard.type("ch")
    tab.keyboard.press("Tab")
    expect(tab.locator("#detail")).to_contain_text("1 change is not saved yet")
    service.is_offline = False
    tab.get_by_label(f"Name of the room of {NAMES[2]}").fill("Study")
    box.focus()
    assert [room_of(settled(tab, 4), view)["name"] for view in (0, 1)] == ["Porch", "Lounge / Study"]
    expect(box).to_be_focused()

    drag(tab, pixel(tab, 7, 4), pixel(tab, 5, -0.2))
    expect(tab.locator("#unapplied")).to_contain_text("walls would cross")
    assert "1 correction is not applied" in tab.text_content("#detail")
    tab.click("text=Forget it")
    assert not settled(tab, 6)["unapplied"] and len(service.house.corrections.edits) == 2


def test_what_cannot_start_a_place_is_refused_in_plain_words(tab):
    tab.goto(f"http://127.0.0.1/place#{JOB[:9]}")
    expect(tab.locator("#headline")).to_have_text("That address is not whole.")
    tab.fill("#height", "0")
    for names, words in (
        (["plan.pdf"], "no pictures"),
        (["a.jpg"], "only one picture"),
        (["a.jpg", "b.jpg"], "camera's height"),
    ):
        tab.set_input_files("#files", [{"name": it, "mimeType": "", "buffer": b"x"} for it in names])
        expect(tab.locator("#detail")).to_contain_text(words)
    assert not tab.service.uploads
