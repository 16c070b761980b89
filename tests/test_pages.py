"""The tour and the page for a whole place, in a real headless Chromium."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from helpers import encoded, running, sample
from PIL import Image
from playwright.sync_api import expect

from sccm.products.plan.model import Door, Floor, Room
from sccm.products.tour.site import write_page
from sccm.products.tour.steps import door_steps
from sccm.server.app import Loaded, create_app
from sccm.server.settings import Settings

expect.set_options(timeout=60_000)
SIZES = {"desktop": {"width": 1280, "height": 800}, "phone": {"width": 320, "height": 640}}


@pytest.fixture(params=SIZES)
def page(request, browser):
    with browser.new_context(viewport=SIZES[request.param], reduced_motion="reduce") as context:
        opened, faults = context.new_page(), []
        opened.on("pageerror", lambda error: faults.append(error))
        yield opened
        assert not faults


@pytest.fixture
def tour(page, tmp_path):
    """Five stops in a row, 0.2 m apart under a camera 1.5 m high."""
    stops = [
        {
            "id": f"stop {at}.jpg",
            "name": f"Stop {at}",
            "faces": [f"{at}.jpg"] * 6,
            "sheet": 0,
            "plan": [0.4 + 0.04 * at, 0.5],
            "steps": [
                {"to": at + way, "yaw": 90 - 90 * way, "pitch": -82.4} for way in (1, -1) if 0 <= at + way < 5
            ],
        }
        for at in range(5)
    ]
    for at in range(5):
        Image.new("RGB", (400, 300), (50 * at, 90, 120)).save(tmp_path / f"{at}.jpg")
    rooms = [
        {"outline": [[0, 0], [1, 0], [1, 0.7], [0, 0.7]], "stops": [0, 1, 2, 3]},
        {"outline": [[0, 0.7], [1, 0.7], [1, 1], [0, 1]], "stops": [4]},
    ]
    write_page(tmp_path, stops, [{"title": "Plan", "picture": "0.jpg", "yaw": 0, "rooms": rooms}], 0)
    page.goto((tmp_path / "index.html").as_uri())
    is_at(page, 0)
    expect(page.locator(".dot:visible")).to_have_count(5)
    return page


def is_at(page, stop):
    expect(page.locator("#name")).to_have_text(f"Stop {stop}")


def middle(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_clicking_ahead_walks_forward_and_back_returns(tour):
    for stop in range(1, 5):
        assert tour.locator(".step:visible").count() == 1
        tour.mouse.click(*middle(tour.locator(".step:visible")))
        is_at(tour, stop)
        tour.keyboard.press("ArrowUp")
    assert tour.locator(".step:visible").count() == 0
    tour.go_back()
    is_at(tour, 3)


def test_each_dot_opens_its_own_view_and_a_link_keeps_the_direction(tour):
    for stop in (3, 1, 4, 2):
        tour.mouse.click(*middle(tour.locator(".dot").nth(stop)))
        is_at(tour, stop)
    x, y = middle(tour.locator(".step:visible"))
    tour.mouse.move(x, y)
    tour.mouse.down()
    tour.mouse.move(x - 80, y, steps=4)
    tour.mouse.up()
    yaw = float(tour.locator("#stage").get_attribute("data-yaw"))
    tour.wait_for_url(f"**#view=stop+2.jpg&yaw={round(yaw)}&*")
    tour.reload()
    is_at(tour, 2)
    assert yaw > 5 and float(tour.locator("#stage").get_attribute("data-yaw")) == round(yaw)


def test_a_tap_beside_a_close_dot_or_inside_a_room_opens_that_view(tour):
    for stop, off in ((3, 6), (1, -6), (2, 6)):
        x, y = middle(tour.locator(".dot").nth(stop))
        tour.mouse.click(x + off, y)
        is_at(tour, stop)
    box = tour.locator("#sheet").bounding_box()
    tour.mouse.click(box["x"] + 0.1 * box["width"], box["y"] + 0.85 * box["height"])
    is_at(tour, 4)


def test_the_large_plan_fills_the_screen_and_controls_give_the_keys_back(tour):
    tour.get_by_role("button", name="Larger plan").click()
    (width, height), plan = tour.viewport_size.values(), tour.locator("#map").bounding_box()
    title = tour.locator("header").bounding_box()
    assert max(plan["width"] / width, plan["height"] / height) > 0.8
    assert title["y"] + title["height"] < plan["y"] < height - plan["height"]
    tour.keyboard.press("Enter")
    is_at(tour, 1)
    tour.keyboard.press("Escape")
    assert tour.locator("#map").bounding_box()["width"] < width / 2
    tour.focus("#stops")
    tour.select_option("#stops", index=3)
    is_at(tour, 3)
    for key in ("ArrowRight", "Enter"):
        tour.keyboard.press(key)
    is_at(tour, 4)
    expect(tour.locator("#stage")).to_have_attribute("data-yaw", "10")


def test_an_address_keeps_the_zoom_and_an_unknown_view_is_told(tour):
    tour.keyboard.press("+")
    tour.wait_for_url("**&fov=92")
    tour.reload()
    expect(tour.locator("#stage")).to_have_attribute("data-fov", "92")
    tour.goto(tour.url.replace("stop+0", "<b>attic"))
    expect(tour.locator("#news")).to_contain_text("no view “<b>attic.jpg”")
    tour.get_by_role("button", name="Close").click()
    expect(tour.locator("#notice")).to_be_hidden()


def test_an_open_door_gets_a_step_from_each_view_that_faces_it():
    """A hall with two views, and a room behind a door in its wall at z = 2."""
    square = np.array([0, 2, 2 + 4j, 4j])
    rooms = [Room("", views, square + z, np.ones(4), 2) for views, z in (([0, 1], 0), ([2], 2.1))]
    door = Door((0, 1), (2 + 0.7j, 2 + 1.3j), 1)
    floor = Floor(0, 0, "", {0: 1 + 1j, 1: 1 + 3j, 2: 3 + 1j}, 1, 0, 1, False, rooms=rooms, doors=[door])
    steps = {0: [1, 2], 1: [0], 2: [0]}
    assert list(door_steps(floor, steps)) == [(1, 2, 2 + 1j)]
    assert not list(door_steps(floor, steps, [(2, 1)]))
    assert not list(door_steps(replace(floor, doors=[replace(door, kind="shut")]), steps))


def test_a_picture_that_fails_keeps_the_old_view_and_can_be_tried_again(tour, tmp_path):
    (tmp_path / "1.jpg").rename(tmp_path / "away")
    tour.keyboard.press("Enter")
    expect(tour.locator("#news")).to_have_text("Stop 1 could not be loaded.")
    is_at(tour, 0)
    (tmp_path / "away").rename(tmp_path / "1.jpg")
    tour.click("#retry")
    is_at(tour, 1)


def test_a_place_is_uploaded_corrected_and_downloaded(page, matcher, export, tmp_path):
    settings = Settings(data=tmp_path, model=export.path, backend="cpu", api_key="key", free_megabytes=1)
    is_phone, name = page.viewport_size["width"] < 400, "<img src=x>.jpg"

    def settles(revision):
        page.wait_for_function(
            "revision => frames[0].location.search == `?${revision}`", arg=revision, timeout=90_000
        )
        return page.evaluate(
            "fetch(document.querySelector('#print').href.replace('plan.pdf', 'plan.json')).then(got => got.json())"
        )["floors"]

    with running(create_app(settings, Loaded(matcher.pipeline, matcher.info))) as url:
        page.on("request", lambda sent: sent.url.startswith((url, "data:")) or pytest.fail(sent.url))
        page.goto(url)
        page.click("text=A whole place")
        expect(page.locator("#start")).to_be_visible()  # once its script has run
        page.route("**/reconstructions", lambda route: route.abort(), times=1)
        files = [
            {"name": each, "mimeType": "image/jpeg", "buffer": encoded(sample(side))}
            for each, side in ((name, "a"), ("b.jpg", "b"))
        ]
        page.set_input_files("#files", files)
        expect(page.locator("#headline")).to_have_text("The server could not be reached.")
        page.click("#retry")
        page.fill("#key", "key")
        page.press("#key", "Enter")
        expect(page.locator("#cancel")).to_be_visible()
        page.reload()
        (floor,) = settles(0)
        assert not floor["in_metres"] and name in page.text_content("#links")
        assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]

        if is_phone:
            page.click("#links button")
            assert settles(1) == []
            expect(page.locator("#headline")).to_contain_text("in 2 parts")
            for picture in page.locator(".sides img").all():
                picture.click()
            page.click("#join")
            assert len(settles(2)[0]["views"]) == 2
        else:
            page.on("dialog", lambda dialog: dialog.accept())
            page.check("[value=measure]")
            for spot in range(2):
                page.locator("#plan .spot").nth(spot).click(force=True)
            page.fill("#metres", "2.5")
            page.press("#metres", "Enter")
            assert np.linalg.norm(np.subtract(*settles(2)[0]["spots"])) == pytest.approx(2.5, rel=0.03)
            page.click("#undo")
            assert not settles(3)[0]["in_metres"]
        with page.expect_download() as download:
            page.click("#download")
        with zipfile.ZipFile(download.value.path()) as archive:
            assert len(json.loads(archive.read("corrections.json"))["links"]) == 2 * is_phone
