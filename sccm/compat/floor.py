"""Finding the floor between two cameras by its texture, however far apart they stand.

Unroll both pictures onto a cylinder around the baseline: a ray is (cos f, sin f, u), each row f is an epipolar
line, and u grows towards B. A plane of inverse depth n . ray carries u in A to (1 - n_u) u - s(f) in B, where
s(f) = n_x cos f + n_y sin f. So the floor, which is foreshortened past recognition in the panoramas, looks the same
on both cylinders but for one stretch and a shift for each row. The shifts come from correlating rows, and the
plane from the cosine that their peaks lie on.
"""

import functools

import cv2
import numpy as np

from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, Map, cell_centres, length, quick_look, unit

LINES, POLAR_SAMPLES = 128, 512  # over the lower half of the cylinder, and along each line
REACH, STEP = 10.0, 0.04  # of u
SAMPLES = round(2 * REACH / STEP)
STRETCHES = np.exp(0.04 * np.arange(-12, 13))  # B's height over the floor, as a share of A's
LEAST_SHIFT, SHIFT_RATIO, SHIFTS = 0.12, 1.02, 250  # shifts are tried in a geometric series
LEAST_BASELINE = 0.8  # in camera heights. Nearer cameras match the floor without help.
LEAN_LINES = 12  # how far to either side the floor's normal may be from down
MAX_CLIMB = 0.5  # the sine of the baseline's slope
MIN_CONTRAST = 0.02  # fainter texture is taken for noise
MIN_PROMINENCE = 9.0  # in standard deviations of all the planes' scores


@functools.cache
def _half_sphere() -> tuple[Array, Array]:
    """Rays at even angles along each line, and the matrix that averages them into even steps of u."""
    around, along = cell_centres(2 * LINES)[:, None] * np.pi / 2, cell_centres(POLAR_SAMPLES) * np.pi / 2
    parts = np.cos(around) * np.cos(along), np.sin(around) * np.cos(along), np.sin(along)
    edges = np.arctan(np.linspace(-REACH, REACH, SAMPLES + 1))
    widths = np.maximum(np.diff(edges) / 2, 0.6 * np.pi / POLAR_SAMPLES)
    distances = np.abs(along[:, None] - (edges[1:] + edges[:-1]) / 2) / widths
    shares = np.exp(-(distances**2) / 2) * (distances < 4)
    rays = np.stack(np.broadcast_arrays(*parts), -1)
    return rays.astype(np.float32), (shares / shares.sum(0)).astype(np.float32)


def _along_lines(values: Array, sigma: float) -> Array:
    return np.asarray(cv2.GaussianBlur(values, (0, 1), sigma))


def _texture(picture: Array, valid: Array | None, frame: Array) -> Array:
    """(LINES, SAMPLES) changes of brightness along each line, at even contrast. Zero where masked."""
    rays, to_steps = _half_sphere()
    rays = rays @ frame.astype(np.float32)
    grey = np.log(quick_look(cv2.cvtColor(picture, cv2.COLOR_RGB2GRAY), rays).astype(np.float32) + 16)
    seen = np.ones_like(grey) if valid is None else quick_look(valid.astype(np.uint8), rays, nearest=True)
    grey, seen = (((part[::2] + part[1::2]) * np.float32(0.5)) @ to_steps for part in (grey, seen))
    seen = (seen > 0.99).astype(np.float32)
    detail = (grey - _along_lines(grey * seen, 4) / (_along_lines(seen, 4) + 1e-6)) * seen
    return np.asarray(detail / np.sqrt(cv2.GaussianBlur(detail**2, (0, 0), 8, sigmaY=1) + MIN_CONTRAST**2))


def _spectra(lines: Array) -> Array:
    return np.asarray(cv2.dft(np.pad(lines, ((0, 0), (0, 1024 - lines.shape[1]))), flags=cv2.DFT_ROWS))


def _agreement(spectra_a: Array, b: Array, stretch: float) -> Array:
    """(LINES, SHIFTS): how much each shift of each line stands out from the shifts around it."""
    middle = (SAMPLES - 1) / 2
    scaling = np.array([[1 / stretch, 0, middle - middle / stretch], [0, 1, 0]])
    spectra_b = _spectra(cv2.warpAffine(b, scaling, b.shape[::-1]))
    products = cv2.mulSpectrums(spectra_a, spectra_b, cv2.DFT_ROWS, conjB=True)
    sums = cv2.idft(products, flags=cv2.DFT_ROWS | cv2.DFT_SCALE | cv2.DFT_REAL_OUTPUT)[:, :SAMPLES]
    scores = sums / np.sqrt(cv2.blur(sums * sums, (151, 3)).clip(0) + 20)
    shifts = (LEAST_SHIFT * SHIFT_RATIO ** np.arange(SHIFTS) / stretch / STEP).astype(np.float32)
    x, y = np.meshgrid(shifts, np.arange(LINES, dtype=np.float32))
    votes = (cv2.remap(cv2.blur(scores, (3, 1)), x, y, cv2.INTER_LINEAR) - 0.7).clip(0)
    return np.asarray(votes - votes.mean(1, keepdims=True))


@functools.cache
def _cosine() -> Array:
    """A floor's shifts as a curve that ends in the last column. On a log scale all floors have this one."""
    angles = (np.arange(LINES - 2 * LEAN_LINES + 1) - LINES / 2 + LEAN_LINES) * np.pi / LINES
    drops = -np.log(np.cos(angles)) / np.log(SHIFT_RATIO)
    widths = np.maximum(0.6, 0.35 * np.abs(np.gradient(drops)))
    columns = np.arange(round(np.log(LEAST_BASELINE / LEAST_SHIFT) / np.log(SHIFT_RATIO)))[::-1]
    curve = np.exp(-(((columns - drops[:, None]) / widths[:, None]) ** 2) / 2)
    return np.asarray(curve / curve.sum(1, keepdims=True), np.float32)


def _summit(scores: Array) -> Array:
    """The fractional index of the highest score, by a parabola along each axis."""
    best = np.array(np.unravel_index(scores.argmax(), scores.shape))
    padded, offsets = np.pad(scores, 1, "reflect"), []
    for step in np.eye(scores.ndim, dtype=int):
        before, top, after = (padded[tuple(best + 1 + side * step)] for side in (-1, 0, 1))
        offsets.append((after - before) / (2 * (2 * top - before - after) + 1e-9))
    return np.asarray(best + offsets)


def find_floor(
    pictures: tuple[Array, Array],
    valid: tuple[Array | None, Array | None],
    motion: Motion,
    down: Array,
    each: Map = map,
) -> Array | None:
    """The plane n with inverse depth n . ray in A's frame, or None if none stands out. `down` is A's."""
    if motion.translation is None:
        return None
    ahead = motion.ahead
    if length(side := np.cross(ahead, down)) ** 2 < 1 - MAX_CLIMB**2:
        return None
    frame = np.stack([np.cross(unit(side), ahead), unit(side), ahead])
    frames = frame, frame @ motion.rotation.T
    a, b = each(lambda side: _texture(pictures[side], valid[side], frames[side]), (0, 1))
    spectra, curve = _spectra(a), _cosine()

    def scored(index: int) -> Array:
        return np.asarray(cv2.matchTemplate(_agreement(spectra, b, STRETCHES[index]), curve, cv2.TM_CCORR))

    # A floor's peak is over two stretches wide, so those between are tried only beside the best.
    even = np.stack([*each(scored, range(0, len(STRETCHES), 2))])
    scores, best = np.zeros((len(STRETCHES), *even.shape[1:]), np.float32), 2 * even.max((1, 2)).argmax()
    beside = [index for index in (best - 1, best + 1) if 0 <= index < len(STRETCHES)]
    scores[::2], scores[beside] = even, [*each(scored, beside)]
    if scores.max() <= MIN_PROMINENCE * even.std():
        return None
    stretch, lean, shift = _summit(scores)
    lean = (lean - LEAN_LINES + 0.5) * np.pi / LINES
    shift = LEAST_SHIFT * SHIFT_RATIO ** (shift + curve.shape[1] - 1)
    climb = 1 - np.interp(stretch, np.arange(len(STRETCHES)), STRETCHES)
    return np.asarray(np.array([shift * np.cos(lean), shift * np.sin(lean), climb]) @ frame, np.float32)
