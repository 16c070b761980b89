"""Videos as editors, time-lapse modes and video sites leave them."""

import struct

import cv2
import numpy as np
import pytest
from PIL import Image
from test_capture import encode

from sccm import InputError, samples
from sccm.geometry.sphere import look
from sccm.runtime.options import Options
from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.reading.mp4 import frames_shown
from sccm.sfm.reading.video import check_video, choose_frames, extract_frames

ROOMS = [np.asarray(Image.open(path).resize((512, 256), Image.Resampling.LANCZOS)) for path in samples.SHOOT]


def trimmed(content, *edits):
    """With an edit list of (start, length) in seconds. The index comes last, so no offset moves."""
    content = bytearray(content)
    movie, media = (
        struct.unpack_from(">I", content, content.rindex(box) + 16)[0] for box in (b"mvhd", b"mdhd")
    )
    rows = b"".join(
        struct.pack(">Iii", length * movie, max(start * media, -1), 1 << 16) for start, length in edits
    )
    at = content.rindex(b"elst") + 8
    content[at : at + 16] = struct.pack(">I", len(edits)) + rows
    for box in (b"moov", b"trak", b"edts", b"elst"):
        at = content.rindex(box) - 4
        struct.pack_into(">I", content, at, struct.unpack_from(">I", content, at)[0] + len(rows) - 12)
    return bytes(content)


@pytest.fixture(scope="module")
def three_rooms(tmp_path_factory):
    """Two seconds of each."""
    frames = [ROOMS[number][::2, ::2] for number in (1, 3, 5) for _ in range(20)]
    return encode(tmp_path_factory.mktemp("video") / "whole.mp4", frames).read_bytes()


@pytest.mark.parametrize(
    ("edits", "rooms"), [([(2, 4)], 2), ([(0, 2)], 1), ([(-1, 3), (3, 2)], 2), ([(0, 1), (5, 1)], 2)]
)
def test_a_losslessly_trimmed_video_is_read_as_it_is_shown(three_rooms, tmp_path, edits, rooms):
    (path := tmp_path / "cut.mp4").write_bytes(trimmed(three_rooms, *edits))
    assert frames_shown(path) == sum(10 * length for start, length in edits if start >= 0)
    extract_frames(path, tmp_path / "frames", Options())
    assert len(list(tmp_path.glob("frames/*.jpg"))) == rooms


def test_a_trimmed_video_that_is_also_damaged_is_refused(three_rooms, tmp_path):
    content = trimmed(three_rooms, (1, 5))
    end = content.rindex(b"moov") - 4
    (path := tmp_path / "cut.mp4").write_bytes(content[: end // 2] + bytes(end - end // 2) + content[end:])
    with pytest.raises(InputError, match="of its 5 seconds"):
        extract_frames(path, tmp_path / "frames", Options())


@pytest.mark.parametrize("repeats", [[1] * 7, [3, 1, 1, 2, 1, 3, 1]])
def test_a_time_lapse_gives_a_frame_of_every_spot(repeats):
    spots = np.repeat(np.arange(7), repeats)
    assert [spots[number] for number, _ in choose_frames(ROOMS[spot] for spot in spots)] == list(range(7))


def cube_map(picture, rows, is_angular, size):
    """The lower half lies on its side, as video sites have it."""
    steps = (np.arange(128) + 0.5) / 64 - 1
    u, v = np.meshgrid(*[np.tan(steps * np.pi / 4) if is_angular else steps] * 2)
    one = np.ones_like(u)
    ways = (-one, v, u), (u, v, one), (one, v, -u), (-v, one, -u), (-v, -u, -one), (-v, -one, u)
    faces = np.array([look(picture, np.stack(way, -1)) for way in ways]).reshape(rows, -1, 128, 128, 3)
    return cv2.resize(np.vstack([np.hstack(row) for row in faces]), size, interpolation=cv2.INTER_AREA)


@pytest.mark.parametrize(
    ("rows", "is_angular", "size"),
    [(2, True, (512, 256)), (2, True, (480, 270)), (2, False, (384, 256)), (1, False, (768, 128))],
)
def test_a_cube_map_is_refused_as_such_whatever_its_shape(tmp_path, rows, is_angular, size):
    for room in ROOMS:
        with pytest.raises(InputError, match="is a cube map"):
            read_panorama(frame := cube_map(room, rows, is_angular, size), rows=256, full_sphere=True)
    with pytest.raises(InputError, match="is a cube map"):
        check_video(encode(tmp_path / "clip.mp4", [frame] * 2), Options())
