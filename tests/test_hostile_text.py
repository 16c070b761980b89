"""Damaged and repetitive input for every reader of text that we wrote. Each reads it or refuses it, and soon."""

import contextlib
import itertools
import json
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sccm import InputError
from sccm.runtime.reading import gpano
from sccm.sfm.pairing import pairs
from sccm.sfm.reading import corrections, links

NAMES = ["a.jpg", "b.jpg", "my hall, 2.jpg", *(f"{number}.jpg" for number in range(500))]
MOST_SECONDS = 2
LINKS = '{"links": [{"from": "a.jpg", "to": "b", "yaw": 40}]'
PIECES = [
    *"\"'`\\{}[](),:;<>/*-.0 \n#\0é",
    '\\"',
    "/*",
    "//",
    "scenes:{",
    "\u0301\u0316",
    "a.jpg ",
    "<!--",
    " GPano:a",
]


def _read_xmp(path):
    tags = gpano.read_tags(path.read_bytes())
    return gpano.placement(tags, (200, 100)), gpano.down(tags)


READERS = {  # each with its limit in bytes, and a sound file
    "links": (lambda path: links.read_links(path, NAMES), links.MAX_BYTES, LINKS + "}"),
    "script": (
        lambda path: links.read_links(path, NAMES),
        links.MAX_BYTES,
        "<script>go({scenes: {a: {hotSpots: [{sceneId: 'b', yaw: -.5, f: () => {}}]}, b: {}}})</script>",
    ),
    "krpano": (
        lambda path: links.read_links(path, NAMES),
        links.MAX_BYTES,
        '<krpano><scene name="a"><hotspot ath="4" onclick="go(b)"/></scene><scene name="b"/></krpano>',
    ),
    "corrections": (
        lambda path: corrections.read_corrections(path.parent, NAMES),
        links.MAX_BYTES,
        LINKS + ', "names": {"a": "Hall"}}',
    ),
    "sent corrections": (
        lambda path: corrections.parse_corrections(path.read_bytes(), NAMES),
        2_000_000,
        LINKS + ', "names": {"a": "Hall"}}',
    ),
    "pairs": (
        lambda path: pairs.read_list(path, NAMES),
        pairs.MAX_LIST_BYTES,
        "1,a.jpg,my hall, 2.jpg,0.9\n",
    ),
    "XMP": (
        _read_xmp,
        gpano.MAX_XMP_BYTES,
        '<x GPano:FullPanoWidthPixels="400"><GPano:PoseRollDegrees>3</x>',
    ),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("hostile") / corrections.FILE


def seconds_for(kind, path, content):
    """Of this thread's processor time, which other work on the machine does not change."""
    path.write_bytes(content)
    start = time.thread_time()
    with contextlib.suppress(InputError):
        READERS[kind][0](path)
    return time.thread_time() - start


def repeated(sound, at, piece, size):
    sound, piece = sound.encode(), piece.encode()
    return sound[:at] + piece * ((size - len(sound)) // len(piece)) + sound[at:]


@pytest.mark.parametrize("kind", READERS)
@given(st.integers(0, 100), st.lists(st.sampled_from(PIECES), min_size=1, max_size=3), st.binary(max_size=3))
def test_damaged_and_repetitive_text_is_read_or_refused(path, kind, at, pieces, noise):
    sound = READERS[kind][2]
    at %= len(sound)
    damaged = sound.encode()[:at] + noise + "".join(pieces).encode() + sound.encode()[at + len(noise) :]
    # Quadratic work on 100 kB takes far longer than this.
    for content in (damaged, repeated(sound, at, "".join(pieces), 100_000)):
        assert seconds_for(kind, path, content) < MOST_SECONDS / 4


@pytest.mark.parametrize("kind", READERS)
def test_repetition_up_to_the_size_limit_is_quick(path, kind):
    read, limit, sound = READERS[kind]
    path.write_text(sound)
    assert read(path)
    for at, piece in ((0, '\\"'), (len(sound) // 2, "\u0301\u0316")):
        assert seconds_for(kind, path, repeated(sound, at, piece, limit)) < MOST_SECONDS


def test_the_most_links_and_pairs_are_quick(path):
    some = list(itertools.islice(itertools.permutations(NAMES, 2), pairs.MAX_LIST_LINES))
    listed = "".join(f"{a} {b}\n" for a, b in some)
    linked = json.dumps({"links": [{"from": a, "to": b, "yaw": 1} for a, b in some[: links.MAX_LINKS]]})
    for kind, text in (("pairs", listed), ("corrections", linked)):
        assert seconds_for(kind, path, text.encode()) < MOST_SECONDS
