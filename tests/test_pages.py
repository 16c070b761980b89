"""The tour and the page for a whole place, in a real headless Chromium."""

import json
import zipfile

import numpy as np
import pytest
from helpers import encoded, running, sample
from PIL import Image
from playwright.sync_api import expect

from sccm.products.tour.site import write_page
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
    write_page(tmp_path, stops, [{"title": "Plan", "picture": "0.jpg", "yaw": 0}], 0)
    page.goto((tmp_path / "index.html").as_uri())
    is_at(page, 0)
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
            "fetch(document.querySelector('#print').href.replace('plan.svg', 'plan.json')).then(got => got.json())"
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
            page.check("[value=measure]")
            for spot in range(2):
                page.locator("#plan .spot").nth(spot).click(force=True)
            page.fill("#metres", "2.5")
            page.press("#metres", "Enter")
            assert np.linalg.norm(np.subtract(*settles(1)[0]["spots"])) == pytest.approx(2.5, rel=0.03)
            page.click("#undo")
            assert not settles(2)[0]["in_metres"]
        with page.expect_download() as download:
            page.click("#download")
        with zipfile.ZipFile(download.value.path()) as archive:
            assert len(json.loads(archive.read("corrections.json"))["links"]) == 2 * is_phone
