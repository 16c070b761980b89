"""Choosing sharp frames from a stitched video, by how far the camera has moved."""

import hashlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np

from sccm.base.errors import InputError, TooLargeError
from sccm.base.files import read_stamped, stamp, write_bytes, write_json
from sccm.geometry.pose import fit_rotation
from sccm.geometry.sphere import Array, degrees_between, resize, to_rays
from sccm.runtime.options import Options
from sccm.runtime.reading.gpano import ASPECT_TOLERANCE
from sccm.runtime.reading.layouts import refuse_cube_map
from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.reading.mp4 import frames_shown
from sccm.sfm.workers import WorkerPool

UNSTITCHED = {".insv": "Insta360", ".360": "GoPro MAX", ".osv": "DJI Osmo 360"}
ROWS, CORNERS, LEAST_CORNERS = 256, 200, 20
OPENS, CLOSES = 7.0, 12.0  # degrees of parallax since the last choice, between which the sharpest is taken
CHECKED = 3  # of the first choices, since a video may fade in
MAX_HOURS = 4
LEAST_DECODED = 0.97  # of the frames that its header promises, which is an estimate
LEAST_FOLLOWED = 0.2  # of the corners, from one frame to the next. Fewer mean a cut or a leap.
Frame = tuple[int, Array]


def _followed(first: Array, second: Array, corners: Array) -> tuple[Array, Array]:
    there, status, _ = cv2.calcOpticalFlowPyrLK(first, second, corners, corners.copy(), winSize=(15, 15))
    return there, status[:, 0] > 0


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
            there, is_found = _followed(self._grey, grey, self._now)
            back, is_back = _followed(grey, self._grey, there)
            kept = is_found & is_back & (np.abs(back - self._now).max((1, 2)) < 0.7)
            self._grey, self._start, self._now = grey, self._start[kept], there[kept]
            if kept.sum() < max(LEAST_CORNERS / 2, LEAST_FOLLOWED * len(kept)):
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
    odometer, opens, before, best = None, 0.0, 0.0, None
    for number, frame in enumerate(frames):
        grey = resize(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY), 2 * ROWS)
        small = resize(grey, ROWS)
        travelled = odometer.advance(small) if odometer else 0.0
        sharpness = cv2.meanStdDev(cv2.Laplacian(grey[ROWS // 2 : -ROWS // 2], cv2.CV_16S))[1].item()
        if np.isinf(travelled) or (best and travelled >= opens + CLOSES - OPENS):
            if best:
                yield best[1:]
            # The next stretch began after the last frame, so a leap or a cut is already within it.
            odometer, opens, travelled, best = None, max(OPENS - (travelled - before), 0.0), 0.0, None
        if travelled >= opens and sharpness > (best[0] if best else 0):
            opens, best = opens if best else travelled, (sharpness, number, frame)
        odometer, before = odometer or Odometer(small), travelled
    if best:
        yield best[1:]


def _opened(path: Path) -> cv2.VideoCapture:
    return cv2.VideoCapture(str(path.resolve()), cv2.CAP_FFMPEG)


def _extent(path: Path, capture: cv2.VideoCapture) -> tuple[int, float]:
    """The frames that it shows, and their number a second."""
    stored = max(1, int(capture.get(cv2.CAP_PROP_FRAME_COUNT)))
    return min(frames_shown(path) or stored, stored), capture.get(cv2.CAP_PROP_FPS) or 30


def extent(path: Path) -> tuple[int, float]:
    """The frames that a video shows, and their number a second."""
    return _extent(path, _opened(path))


def _decoded(path: Path, pool: WorkerPool) -> Iterator[Array]:
    capture, count = _opened(path), 0
    total, rate = _extent(path, capture)
    try:
        frames = itertools.takewhile(lambda read: read[0], (capture.read() for _ in itertools.count()))
        for _, frame in pool.track(frames, "Choosing frames", total):
            count += 1
            yield frame
    finally:
        capture.release()
    if count < min(LEAST_DECODED * total, total - rate):
        raise InputError(
            f"{path} is damaged or cut short: it stops decoding after {count / rate:.0f} of its {total / rate:.0f} seconds. "
            "Copy or export it again. Or give the output's frames folder in its place, to use the part that was read."
        )


def _check(frame: Array, path: Path, options: Options) -> None:
    """A cube map is told first, since no option helps it, whatever its shape."""
    height, width = frame.shape[:2]
    try:
        refuse_cube_map(resize(cv2.cvtColor(frame, cv2.COLOR_BGR2GRAY), 2 * ROWS))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    advice = "A video must be stitched, and exported as equirectangular."
    if abs(width / height / 2 - 1) > ASPECT_TOLERANCE and not (options.full_sphere or options.partial):
        raise InputError(
            f"{path}: {width}x{height} is not 2:1. {advice} A download from a video site may be a cube map, "
            "which must be converted. If it does cover 360 x 180 degrees, set full_sphere."
            + " If it lacks the sky, set partial to no_sky (or no_ground, or centred)."
            * (width > 2 * height)
        )
    try:
        read_panorama(
            frame[..., ::-1],
            rows=ROWS,
            names=(str(path), ""),
            full_sphere=options.full_sphere,
            partial=options.partial,
        )
    except InputError as error:
        raise InputError(f"{error} {advice}") from error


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
    capture = _opened(path)
    hours = np.divide(*_extent(path, capture)) / 3600
    is_read, first = capture.read()
    capture.release()
    if not is_read:
        raise InputError(f"{path} is cut short, or its codec cannot be read. Export it as H.264 or H.265.")
    if hours > MAX_HOURS:
        raise TooLargeError(
            f"{path} lasts {hours:.1f} hours, and the limit is {MAX_HOURS}. Cut it into parts."
        )
    _check(first, path, options)


def _identity(path: Path) -> dict[str, object]:
    """Its start and end tell one video from another, whatever it is called."""
    with path.open("rb") as file:
        start = file.read(2**22)
        file.seek(max(path.stat().st_size - 2**22, 0))
        return {
            "video": path.name,
            "bytes": path.stat().st_size,
            "sha256": hashlib.sha256(start + file.read()).hexdigest(),
        }


def _set_aside(folder: Path) -> None:
    """Another video's frames may have been picked over by hand, so they are moved and not deleted."""
    places = (folder.parent / "previous" / f"{folder.name}-{number}" for number in itertools.count(1))
    (place := next(place for place in places if not place.exists())).parent.mkdir(exist_ok=True)
    folder.rename(place)


def extract_frames(path: Path, folder: Path, options: Options, pool: WorkerPool | None = None) -> None:
    """Frames of this video that are already in `folder` are kept as they are."""
    note, source = folder / ".frames.json", _identity(path)
    if not note.exists() and any(folder.glob("*")):
        raise InputError(f"{folder} was not made by this command and would be replaced. Move it.")
    noted = read_stamped(note, "frames", 1) if note.exists() else source
    if any(noted.get(key) != source[key] for key in ("bytes", "sha256" if "sha256" in noted else "video")):
        _set_aside(folder)
    elif noted.get("finished"):
        return
    write_json(note, stamp("frames", 1) | source)
    for count, (number, frame) in enumerate(choose_frames(_decoded(path, pool or WorkerPool.here()))):
        if count < CHECKED:
            _check(frame, path, options)
        if not (target := folder / f"{number:06}.jpg").exists():
            write_bytes(target, cv2.imencode(".jpg", frame, [cv2.IMWRITE_JPEG_QUALITY, 95])[1].tobytes())
    write_json(note, stamp("frames", 1) | source | {"finished": True})
