"""Choosing sharp frames from a stitched video, by how far the camera has moved."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import read_stamped, stamp, write_bytes, write_json
from sccm.base.progress import track
from sccm.geometry.pose import fit_rotation
from sccm.geometry.sphere import Array, degrees_between, resize, to_rays
from sccm.runtime.options import Options
from sccm.runtime.reading.reader import read_panorama

UNSTITCHED = {".insv": "Insta360", ".360": "GoPro MAX", ".osv": "DJI Osmo 360"}
ROWS, CORNERS, LEAST_CORNERS = 256, 200, 20
OPENS, CLOSES = 7.0, 12.0  # degrees of parallax since the last choice, between which the sharpest is taken
CHECKED = 3  # of the first choices, since a video may fade in
Frame = tuple[int, Array]


class Odometer:
    """Follows corners from frame to frame. What no rotation explains of their flow is parallax."""

    def __init__(self, grey: Array) -> None:
        self._before = 0.0
        self._seed(grey)

    def _seed(self, grey: Array) -> None:
        allowed = np.zeros_like(grey)
        allowed[ROWS // 5 : 2 * ROWS // 3] = 1  # lower down is the vehicle or the hand
        corners = cv2.goodFeaturesToTrack(grey, CORNERS, 0.01, 10, mask=allowed)
        self._grey, self._leg = grey, 0.0
        self._start = self._now = np.zeros((0, 1, 2), np.float32) if corners is None else corners
        self._seeded = len(self._start)

    def advance(self, grey: Array) -> float:
        """Degrees of parallax since the first frame; infinite after a cut."""
        if self._seeded >= LEAST_CORNERS:
            there = cv2.calcOpticalFlowPyrLK(self._grey, grey, self._now, self._now.copy(), winSize=(15, 15))[
                0
            ]
            back = cv2.calcOpticalFlowPyrLK(grey, self._grey, there, there.copy(), winSize=(15, 15))[0]
            kept = np.abs(back - self._now).max((1, 2)) < 0.7
            self._grey, self._start, self._now = grey, self._start[kept], there[kept]
            if kept.sum() < LEAST_CORNERS / 2:
                return np.inf
            a, b = (to_rays((part[:, 0] + 0.5) / [ROWS, ROWS / 2] - 1) for part in (self._start, self._now))
            self._leg = float(np.quantile(degrees_between(a @ fit_rotation(a, b, 3).T, b), 0.75))
        travelled = self._before + self._leg
        if len(self._now) < max(self._seeded / 2, LEAST_CORNERS):
            self._before = travelled
            self._seed(grey)
        return travelled


def choose_frames(frames: Iterable[Array]) -> Iterator[Frame]:
    """The sharpest of each stretch of the way. A stop gives one frame, however long it is. They are BGR."""
    odometer, opens, best = None, 0.0, None
    for number, frame in enumerate(frames):
        grey = resize(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY), 2 * ROWS)
        small = resize(grey, ROWS)
        travelled = odometer.advance(small) if odometer else 0.0
        sharpness = cv2.meanStdDev(cv2.Laplacian(grey[ROWS // 2 : -ROWS // 2], cv2.CV_16S))[1].item()
        if travelled >= opens and (best is None or (sharpness > best[0] and np.isfinite(travelled))):
            best = sharpness, number, frame
        if best and travelled >= opens + CLOSES - OPENS:
            yield best[1:]
            odometer, opens, best = None, OPENS if np.isfinite(travelled) else 0.0, None
        odometer = odometer or Odometer(small)
    if best:
        yield best[1:]


def _decoded(path: Path) -> Iterator[Array]:
    capture = cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)
    try:
        frames = itertools.takewhile(lambda read: read[0], (capture.read() for _ in itertools.count()))
        total = max(1, int(capture.get(cv2.CAP_PROP_FRAME_COUNT)))
        yield from (frame for _, frame in track(frames, "Choosing frames", total))
    finally:
        capture.release()


def _check(frame: Array, path: Path, options: Options) -> None:
    try:
        read_panorama(
            frame[..., ::-1],
            rows=ROWS,
            names=(str(path), ""),
            full_sphere=options.full_sphere,
            partial=options.partial,
        )
    except InputError as error:
        raise InputError(f"{error} A video must be stitched, and exported as equirectangular.") from error


def check_video(path: Path, options: Options) -> None:
    """Refuses at once what its name, its container or its first frame shows to be unusable."""
    if camera := UNSTITCHED.get(path.suffix.lower()):
        raise InputError(
            f"{path} is an unstitched {camera} recording. Stitch it with the camera's own software, "
            "and export it as an equirectangular MP4."
        )
    with path.open("rb") as file:  # FFmpeg would also follow a playlist to other files
        is_movie = file.read(8)[4:] in (b"ftyp", b"moov", b"mdat", b"wide", b"free")
    if not is_movie:
        raise InputError(f"{path} is not a folder of panoramas, nor an MP4 or MOV video.")
    if (first := next(_decoded(path), None)) is None:
        raise InputError(f"{path} is cut short, or its codec cannot be read. Export it as H.264 or H.265.")
    _check(first, path, options)


def extract_frames(path: Path, folder: Path, options: Options) -> None:
    """Frames that are already in `folder` are kept as they are."""
    note, source = folder / ".frames.json", {"video": path.name, "bytes": path.stat().st_size}
    noted = read_stamped(note, "frames", 1) if note.exists() else source
    if any(noted.get(key) != value for key, value in source.items()):
        raise InputError(f"{folder} holds the frames of another video. Choose another output folder.")
    if noted.get("finished"):
        return
    write_json(note, stamp("frames", 1) | source)
    for count, (number, frame) in enumerate(choose_frames(_decoded(path))):
        if count < CHECKED:
            _check(frame, path, options)
        if not (target := folder / f"{number:06}.jpg").exists():
            write_bytes(target, cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes())
    write_json(note, stamp("frames", 1) | source | {"finished": True})
