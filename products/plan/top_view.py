"""The view from above: the cloud, without its ceiling, turned to its walls."""

from dataclasses import dataclass
from pathlib import PurePosixPath

import cv2
import numpy as np
from PIL import Image, ImageDraw
from scipy.spatial import KDTree

from sccm.geometry import rigid
from sccm.geometry.sphere import Array, unit
from sccm.products.plan.shapes import font_of
from sccm.sfm.reconstruction import Reconstruction

SIZE, LEAST_SIDE, MARGIN = 1400, 500, 70
PAPER, INK, ACCENT = (248, 247, 244), (32, 38, 48), (226, 84, 32)
NEAR = 4.0  # times the usual distance of a point from its nearest camera
WALL_BAND = 0.25  # above and below the cameras, in the same unit
LONGEST_NAME = 24


@dataclass(frozen=True)
class Sheet:
    turn: Array  # from the world to axes along the walls
    corner: Array  # x and z of the top left, in those axes
    scale: float  # pixels for a unit of the world
    size: tuple[int, int]

    def at(self, places: Array) -> Array:
        return np.asarray(((places @ self.turn.T)[..., ::2] - self.corner) * [self.scale, -self.scale])

    @property
    def corners(self) -> tuple[complex, complex]:
        """The top left and the bottom right, as z + ix in the world."""
        first, heading = complex(*self.corner[::-1]), complex(self.turn[2] @ [1j, 0, 1])
        return first * heading, (first + complex(-self.size[1], self.size[0]) / self.scale) * heading


def _along_walls(walls: Array, reach: float) -> Array:
    """The turn at which the points heap up most along both axes."""
    if len(walls) < 50:
        return np.eye(3)

    def heaped(degrees: float) -> float:
        cells = ((walls[:: 1 + len(walls) // 20_000] @ rigid.yaw(degrees).T)[:, ::2] / (0.04 * reach)).T
        return float(sum((np.bincount((axis - axis.min()).astype(int)) ** 1.5).sum() for axis in cells))

    return rigid.yaw(max(np.arange(-45, 45, 0.5), key=heaped))


def _sheet(points: Array, cameras: Array, turn: Array, quarters: tuple[int, ...]) -> Sheet:
    for quarter in quarters:
        axes = rigid.yaw(quarter) @ turn
        spots = (cameras @ axes.T)[:, ::2]
        if len(points):
            spots = np.vstack([spots, np.quantile((points @ axes.T)[:, ::2], [0.004, 0.996], 0)])
        low, high = spots.min(0), spots.max(0)
        if (high - low)[0] >= (high - low)[1]:
            break
    scale = (SIZE - 2 * MARGIN) / max((high - low).max(), 1e-9)
    size = np.maximum((high - low) * scale + 2 * MARGIN, LEAST_SIDE).round()
    return Sheet(axes, (low + high) / 2 + size * [-0.5, 0.5] / scale, scale, (int(size[0]), int(size[1])))


def _paint(sheet: Sheet, points: Array, colours: Array, drops: Array, reach: float, dense: bool) -> Array:
    """The highest thing under the cameras in its own colour, and walls in ink."""
    cell = max(1.5, 0.012 * reach * sheet.scale) if dense else 3
    shape = int(sheet.size[1] / cell) + 1, int(sheet.size[0] / cell) + 1
    x, y = np.floor(sheet.at(points) / cell).astype(int).T
    inside = np.flatnonzero((x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0]))
    low = inside[drops[inside] > (WALL_BAND * reach / 2 if dense else -WALL_BAND * reach)]
    low = low[np.argsort(-drops[low])]
    tinted = np.zeros((*shape, 4), np.float32)
    tinted[y[low], x[low]] = np.c_[colours[low], np.ones(len(low))]
    cut = inside[np.abs(drops[inside]) < WALL_BAND * reach]
    walls = np.zeros(shape, np.float32)
    np.add.at(walls, (y[cut], x[cut]), 1)
    if dense:
        tinted += 0.05 * cv2.GaussianBlur(tinted, (0, 0), 1.5)
        walls = cv2.GaussianBlur(walls, (0, 0), 0.8)
        walls = (walls / np.quantile(walls[y[cut], x[cut]], 0.25) - 0.2).clip(0, 1) if len(cut) else walls
    tint, opacity = tinted[..., :3] / (tinted[..., 3:] + 1e-9), (tinted[..., 3:] * 150).clip(0, 0.7)
    page = PAPER + opacity * (tint - PAPER)
    page = page + walls.clip(0, 0.92)[..., None] * (INK - page)
    large = cv2.resize(page.astype(np.uint8), None, fx=cell, fy=cell, interpolation=cv2.INTER_LINEAR)
    return np.asarray(large[: sheet.size[1], : sheet.size[0]])


def ground(
    reconstruction: Reconstruction, points: Array, colours: Array, dense: bool
) -> tuple[Sheet, Image.Image]:
    """With nothing written on it."""
    return from_above(reconstruction.centres, points, colours, dense)


def from_above(
    cameras: Array, points: Array, colours: Array, dense: bool, turn: Array | None = None
) -> tuple[Sheet, Image.Image]:
    """Turned to its walls, unless a `turn` is given."""
    distances, nearest = KDTree(cameras).query(points)
    reach = float(np.median(distances)) if len(points) else 1.0
    near = distances < NEAR * reach
    points, colours, drops = points[near], colours[near], (points[:, 1] - cameras[nearest, 1])[near]
    level = np.abs(drops) < WALL_BAND * reach
    axes = (_along_walls(points[level], reach), (0, 90)) if turn is None else (turn, (0,))
    sheet = _sheet(points[drops > -WALL_BAND * reach], cameras, *axes)
    return sheet, Image.fromarray(_paint(sheet, points, colours, drops, reach, dense))


def title_of(name: str) -> str:
    return str(PurePosixPath(name).with_suffix(""))


def _legend(draw: ImageDraw.ImageDraw, sheet: Sheet, reconstruction: Reconstruction) -> None:
    font, (left, line) = font_of(20), (30, sheet.size[1] - 24)
    if reconstruction.scale == "none":
        draw.text((left, line), "No scale", INK, font, "ls")
    else:
        power = 10 ** np.floor(np.log10(300 / sheet.scale))
        metres = max(step * power for step in (1, 2, 5) if step * power * sheet.scale <= 300)
        right = left + metres * sheet.scale
        draw.line([(left, line - 8), (left, line), (right, line), (right, line - 8)], INK, 3)
        draw.text((right + 10, line + 2), f"{metres:g} m", INK, font, "ls")
    if reconstruction.origin:
        way, middle = sheet.turn[::2, 2] * [1, -1], np.array([sheet.size[0] - 50, 50])
        wing = 7 * way[::-1] * [1, -1]
        draw.polygon([tuple(middle + part) for part in (16 * way, wing - 16 * way, -wing - 16 * way)], INK)
        draw.text(tuple(middle + 30 * way), "N", INK, font, "mm")


def annotated(reconstruction: Reconstruction, sheet: Sheet, page: Image.Image) -> Image.Image:
    """With each view's place and heading, and its name where there is room."""
    spots = sheet.at(reconstruction.centres)
    apart = float(np.median(KDTree(spots).query(spots, 2)[0][:, 1]))
    radius, marked = float(np.clip(apart / 4, 1.5, 8)), np.array(page)
    for spot, pose in zip(spots, reconstruction.poses.values(), strict=True):
        way = unit((sheet.turn @ pose.rotation[2])[::2] * [1, -1]) * radius
        wing = way[::-1] * [1, -1]
        arrow = (16 * (spot + np.array([2.6 * way, wing, -wing]))).astype(np.int32)
        cv2.fillConvexPoly(marked, arrow, ACCENT, cv2.LINE_AA, 4)
        for size, colour in ((radius, ACCENT), (radius / 2.5, PAPER)):
            cv2.circle(marked, (16 * spot).astype(int).tolist(), int(16 * size), colour, -1, cv2.LINE_AA, 4)
    page = Image.fromarray(marked)
    draw, font, taken = ImageDraw.Draw(page), font_of(16), np.zeros(marked.shape[:2], bool)
    for spot, view in zip(spots, reconstruction.poses, strict=True):
        name = title_of(reconstruction.images.files[view].name)
        name = name if len(name) <= LONGEST_NAME else f"...{name[3 - LONGEST_NAME :]}"
        for below in (1, -1):
            at = spot[0], spot[1] + below * (radius + 14)
            left, top, right, bottom = (
                max(0, int(side)) for side in draw.textbbox(at, name, font, "mm", stroke_width=4)
            )
            if not taken[top:bottom, left:right].any():
                taken[top:bottom, left:right] = True
                draw.text(at, name, INK, font, "mm", stroke_width=2, stroke_fill=PAPER)
                break
    _legend(draw, sheet, reconstruction)
    return page
