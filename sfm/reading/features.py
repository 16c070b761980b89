"""What is kept of each panorama after its one decoding: small copies, keypoints and a descriptor."""

import dataclasses
import functools
import io
from dataclasses import dataclass

import cv2
import numpy as np

from sccm.geometry.rigid import DOWN
from sccm.geometry.sphere import Array, look, ray_grid, resize, row_areas, to_rays, unit
from sccm.runtime.matching.views import View
from sccm.runtime.reading.gps import Fix
from sccm.runtime.reading.panorama import Panorama, Placement

KEYPOINT_SPACING = 5  # pixels of the working picture
MAX_LATITUDE = 75
DESCRIPTOR_SIZE, SECTORS = 1024, 12
DETAIL_ROWS = 1536


@dataclass(frozen=True)
class Features:
    """The part that is held in memory for every image."""

    keypoints: Array  # (K, 3) rays, shared by all the image's pairs
    colours: Array
    descriptor: Array
    sphere_size: tuple[int, int]  # in the picture's own pixels; for a crop, of the whole sphere
    gps: Array  # latitude and longitude, or empty
    down: Array = dataclasses.field(default_factory=lambda: DOWN)
    grey: Array | None = None  # an eighth of the working picture's size
    size: tuple[int, int] = (0, 0)  # of the picture itself
    placement: Placement = dataclasses.field(default_factory=Placement)
    sectors: Array | None = None
    fix: Fix | None = None  # `gps` in full. It is not cached, since a track may give it.

    @property
    def sector_descriptors(self) -> Array:
        """Features that were stored without them give their one descriptor for each."""
        return np.tile(self.descriptor, (SECTORS, 1)) if self.sectors is None else self.sectors


def find_keypoints(panorama: Panorama, count: int) -> Array:
    """The strongest corners, with local contrast evened out so that dim and plain places get some."""
    rows, margin = len(panorama.pixels), 16
    grey = cv2.cvtColor(panorama.pixels, cv2.COLOR_RGB2GRAY).astype(np.float32)
    grey = cv2.GaussianBlur(cv2.copyMakeBorder(grey, 0, 0, margin, margin, cv2.BORDER_WRAP), (0, 0), 0.8)
    detail = grey - cv2.blur(grey, (25, 25))
    evened = detail / np.sqrt(np.sqrt(cv2.blur(detail * detail, (49, 49)) + 16))
    allowed = (
        np.ones((rows, 2 * rows), np.uint8) if panorama.valid is None else panorama.valid.astype(np.uint8)
    )
    allowed = cv2.erode(allowed, np.ones((9, 9), np.uint8))
    allowed[row_areas(rows) < np.cos(np.radians(MAX_LATITUDE))] = 0
    corners = cv2.goodFeaturesToTrack(
        evened, count, 0.002, KEYPOINT_SPACING, mask=np.pad(allowed, ((0, 0), (margin, margin)))
    )
    if corners is None:
        return np.zeros((0, 3), np.float32)
    places = corners.reshape(-1, 2) + np.array([0.5 - margin, 0.5])
    return to_rays(places / [rows, rows / 2] - 1).astype(np.float32)


@functools.cache
def _directions(width: int) -> Array:
    return np.random.default_rng(0).standard_normal((width, DESCRIPTOR_SIZE), np.float32)


def _responses(view: View) -> Array:
    """(rows, 2 rows, DESCRIPTOR_SIZE) random non-linear features of the encoder's tokens."""
    tokens = view.features(view.level)[0][0]
    rows = round((len(tokens) / 2) ** 0.5)
    seen = tokens[view.valid(rows).ravel()] if view.panorama.pinhole and view.valid(rows).any() else tokens
    responses = (unit(tokens - seen.mean(0) / 2) @ _directions(tokens.shape[1]) - 1.5).clip(0)
    return np.reshape(responses**2, (rows, 2 * rows, -1))


def describe(view: View) -> Array:
    """A bag of words, blind to heading."""
    responses = _responses(view)
    return unit(np.sqrt(row_areas(len(responses)) ** 2 @ responses.sum(1)))


def describe_sectors(view: View) -> Array:
    """The same for each of `SECTORS` headings, about as wide as a photograph; for a photograph, of all of it."""
    responses = _responses(view)
    rays = ray_grid(*responses.shape[:2])
    ways = to_rays(np.c_[np.arange(SECTORS) * 2 / SECTORS, np.zeros(SECTORS)])
    weights = (
        view.valid(len(rays))[..., None] if view.panorama.pinhole else (rays @ ways.T - 0.75).clip(0, 0.12)
    )
    return unit(np.sqrt(np.tensordot(weights.astype(np.float32), responses, ([0, 1], [0, 1]))))


def _detail(view: View) -> Array:
    if view.panorama.detail is None:
        return np.zeros(0, np.uint8)
    grey = resize(view.greys[-1], min(len(view.greys[-1]), DETAIL_ROWS))
    return np.asarray(cv2.imencode(".jpg", grey, [cv2.IMWRITE_JPEG_QUALITY, 92])[1])


def pack(view: View, keypoints: int) -> bytes:
    panorama, file = view.panorama, io.BytesIO()
    rays = find_keypoints(panorama, keypoints)
    options = [
        cv2.IMWRITE_JPEG_QUALITY,
        96,
        cv2.IMWRITE_JPEG_SAMPLING_FACTOR,
        cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444,
    ]
    np.savez(
        file,
        jpeg=cv2.imencode(".jpg", panorama.pixels[..., ::-1], options)[1],
        valid=np.zeros(0, np.uint8) if panorama.valid is None else np.packbits(panorama.valid),
        size=panorama.size,
        placement=dataclasses.astuple(panorama.placement),
        down=np.array([0.0, 1, 0]) if view.level is None else view.level[1],
        plumb=view.down,
        detail=_detail(view),
        gps=np.array(panorama.gps or ()),
        keypoints=rays,
        colours=look(panorama.pixels, rays),
        descriptor=describe(view),
        sectors=describe_sectors(view).astype(np.float16),
    )
    return file.getvalue()


def unpack_features(packed: bytes) -> Features:
    with np.load(io.BytesIO(packed)) as stored:
        width, height = (stored["size"] / stored["placement"][2:]).round().astype(int).tolist()
        parts = stored["keypoints"], stored["colours"], stored["descriptor"]
        grey = cv2.imdecode(stored["jpeg"], cv2.IMREAD_REDUCED_GRAYSCALE_8)
        frame = tuple(stored["size"].tolist()), Placement(*stored["placement"].tolist())
        return Features(
            *parts,
            (width, height),
            stored["gps"],
            stored.get("plumb", stored["down"]),
            grey,
            *frame,
            stored.get("sectors"),
        )


def unpack_panorama(packed: bytes, detail: bool = False) -> Panorama:
    with np.load(io.BytesIO(packed)) as stored:
        pixels = cv2.imdecode(stored["jpeg"], cv2.IMREAD_COLOR_RGB)
        valid = (
            np.unpackbits(stored["valid"]).view(bool).reshape(pixels.shape[:2])
            if stored["valid"].size
            else None
        )
        sharp = stored.get("detail", ()) if detail else ()
        grey = cv2.imdecode(sharp, cv2.IMREAD_GRAYSCALE) if len(sharp) else None
        size, placement = tuple(stored["size"].tolist()), Placement(*stored["placement"])
        return Panorama(pixels, valid, size, placement, stored["down"], None, grey)
