"""The viewer, in a real headless Chromium."""

import shlex

import numpy as np
import pytest
from helpers import encoded, photograph, running, sample
from playwright.sync_api import expect

from sccm import samples
from sccm.runtime.matching.correspondence import Correspondence
from sccm.runtime.writing.report import pose_in_words
from sccm.runtime.writing.result import WARNINGS
from sccm.server.app import Loaded, create_app
from sccm.server.settings import Settings

PIXELS = np.asarray(sample())
expect.set_options(timeout=60_000)


@pytest.fixture
def page(request, browser, matcher):
    app = create_app(
        Settings(api_key=getattr(request, "param", None)), Loaded(matcher.pipeline, matcher.info)
    )
    with running(app) as url, browser.new_context(viewport={"width": 1300, "height": 900}) as context:
        opened, faults = context.new_page(), []
        opened.on("pageerror", lambda error: faults.append(error))
        opened.on("request", lambda sent: url in sent.url or faults.append(sent.url))
        opened.goto(url)
        yield opened
        assert not faults


def upload(page, side, content, name="panorama.jpg"):
    page.set_input_files(f"#side-{side} input", {"name": name, "mimeType": "image/jpeg", "buffer": content})


def await_state(page, state):
    expect(page.locator("#status")).to_have_attribute("data-state", state)


def test_a_hovered_point_lands_where_it_should_and_names_stay_text(page):
    name = "<img src=x onerror=\"document.title='pwned'\">;$(id).jpg"
    upload(page, "a", encoded(PIXELS), name)
    upload(page, "b", encoded(np.roll(PIXELS, 256, 1), "TIFF", compression="jpeg"))
    await_state(page, "rotation_only")
    a, b = (page.locator(f"#side-{side} .frame").bounding_box() for side in "ab")
    for x, y in ((0.3, 0.45), (0.9, 0.4)):
        page.mouse.move(a["x"] + x * a["width"], a["y"] + y * a["height"])
        page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
        cursor = page.locator("#side-b .cursor").bounding_box()
        assert cursor["x"] + cursor["width"] / 2 == pytest.approx(
            b["x"] + (x + 0.25) % 1 * b["width"], abs=2.5
        )
        assert cursor["y"] + cursor["height"] / 2 == pytest.approx(b["y"] + y * b["height"], abs=2.5)
    read = "(lens) => [...lens.getContext('2d').getImageData(0, 100, 320, 8).data]"
    lens_a, lens_b = (np.array(page.locator(f"#lens-{side}").evaluate(read)) for side in "ab")
    assert lens_a[::4].std() > 5 and np.abs(lens_a - lens_b).mean() < 8

    assert page.text_content("#side-a .name") == name and page.locator("img").count() == 0
    assert 'image_a=@"{}"'.format(name.replace('"', '\\"')) in shlex.split(page.text_content("#curl"))
    with page.expect_download() as download:
        page.click("#download")
    with np.load(download.value.path()) as result:
        assert result["status"] == "rotation_only"


def test_errors_and_no_overlap_are_explained(page):
    upload(page, "a", encoded(PIXELS))
    upload(page, "b", encoded(PIXELS[:, :600]))
    await_state(page, "error")
    assert "not 2:1" in page.text_content("#detail")
    upload(page, "b", encoded(0 * PIXELS))
    await_state(page, "no_overlap")
    expect(page.locator("#lens-a")).to_be_hidden()


def test_warnings_are_shown_in_the_library_s_words(page, monkeypatch):
    monkeypatch.setattr(Correspondence, "warnings", tuple(WARNINGS))
    page.select_option("#quality", "fast")
    page.click("#sample")
    await_state(page, "doubtful")
    assert page.locator("#warnings li").all_text_contents() == list(WARNINGS.values())
    upload(page, "b", encoded(PIXELS[150:]))
    await_state(page, "error")
    expect(page.locator("#warnings")).to_be_hidden()
    page.select_option("#partial", "no_sky")
    await_state(page, "doubtful")


@pytest.mark.parametrize("page", ["open sesame"], indirect=True)
def test_the_sample_on_a_phone_with_a_key(page, matcher):
    page.set_viewport_size({"width": 375, "height": 700})
    page.click("#sample")
    page.fill("#key", "open sesame")
    page.press("#key", "Enter")
    await_state(page, "ok")
    in_python = pose_in_words(matcher.match(samples.A, samples.B))
    assert page.text_content("#headline") == in_python.replace(" deg", "°").replace("'", "’")
    assert "sesame" not in page.text_content("#curl")
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


@pytest.mark.parametrize(("size", "kind"), [((1280, 800), "JPEG"), ((390, 720), "TIFF")])
def test_a_photograph_is_shown_large_and_leaves_no_tick_behind(page, size, kind):
    page.set_viewport_size(dict(zip(("width", "height"), size, strict=True)))
    page.select_option("#quality", "fast")
    upload(page, "a", encoded(photograph(PIXELS, np.eye(3), 80), kind))
    upload(page, "b", encoded(PIXELS))
    await_state(page, "error")
    assert page.text_content("#detail").split(". ")[1].endswith("tick its box under “Ordinary photo”")
    page.check("#photo-a")
    expect(page.locator("#field-a span")).to_contain_text("Estimated at")
    page.fill("#fov-a", "80")
    page.press("#fov-a", "Enter")
    expect(page.locator("#curl")).to_contain_text("fov_a=80")
    await_state(page, "rotation_only")
    # The photograph takes two thirds of the frame's width, so its right edge is 40 degrees right in B.
    page.locator("#side-a .marks").scroll_into_view_if_needed()
    a, b = (page.locator(f"#side-{side} .frame").bounding_box() for side in "ab")
    page.mouse.move(a["x"] + a["width"] * (0.5 + 0.8 / 3), a["y"] + a["height"] / 2)
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    cursor, bearing = page.locator("#side-b .cursor").bounding_box(), np.arctan(0.8 * np.tan(np.radians(40)))
    assert cursor["x"] + cursor["width"] / 2 == pytest.approx(
        b["x"] + b["width"] * (0.5 + bearing / 2 / np.pi), abs=3
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= size[0]

    downloads = []
    page.on("download", lambda download: downloads.append(download))
    page.route("**/match", lambda route: None, times=1)  # the download's request is never answered
    page.click("#download")
    upload(page, "a", encoded(np.roll(PIXELS, 99, 1)))
    expect(page.locator("#note")).to_contain_text("download was stopped")
    expect(page.locator("#curl")).not_to_contain_text("photo_a")
    assert not downloads and not page.is_checked("#photo-a")
    page.evaluate(
        """() => {
            const dataTransfer = new DataTransfer();
            for (const name of "xyz") dataTransfer.items.add(new File([name], name));
            document.dispatchEvent(new DragEvent("drop", { dataTransfer }));
        }"""
    )
    expect(page.locator("#note")).to_contain_text("first two of the 3 files")
