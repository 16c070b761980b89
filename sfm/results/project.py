"""A finished result, read from its folder. It needs neither the pictures nor a model."""

import functools
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from sccm.base.errors import InputError
from sccm.base.files import read_stamped
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, length, look, unit
from sccm.runtime.reading.panorama import Panorama, Placement
from sccm.sfm import view_graph
from sccm.sfm.results.output_folder import current
from sccm.sfm.results.report import Report
from sccm.sfm.view_graph import ViewGraph

FILE, VERSION = "project.json", 2
FILLED = ".filled.npz"
Pixel = Sequence[float] | Array
_LONGEST_NAME = 255 - len(FILLED)  # bytes, on most file systems


def depth_name(name: str, suffix: str = ".npy") -> str:
    """Where a view's depth is kept. A name that leaves no room for the suffix is cut, and ends in its hash."""
    path = PurePosixPath(name)
    if len((path.name + suffix).encode()) > 255:
        start = path.name.encode()[: _LONGEST_NAME - 9].decode(errors="ignore")
        path = path.with_name(f"{start}-{hashlib.sha256(name.encode()).hexdigest()[:8]}")
    return f"depth/{path}{suffix}"


@dataclass(frozen=True)
class ProjectView:
    """A placed picture. X_camera = rotation @ X_world + translation, in the world of its group."""

    name: str
    group: int
    rotation: Array
    translation: Array
    size: tuple[int, int]  # the picture's width and height
    placement: Placement = field(default_factory=Placement)
    sha256: str | None = None  # of its file
    cache_key: str | None = None

    @property
    def pose(self) -> Pose:
        return Pose(self.rotation, self.translation)

    @property
    def centre(self) -> Array:
        return self.pose.centre

    @property
    def _frame(self) -> Panorama:
        return Panorama(np.zeros((1, 2, 3), np.uint8), None, self.size, self.placement)

    def ray_of(self, pixel: Pixel) -> Array:
        place = np.asarray(pixel, float)
        if place.shape != (2,) or not ((place >= 0) & (place <= self.size)).all():
            raise InputError(
                f"{place.tolist()} is not an [x, y] inside {self.name}, which is {self.size[0]}x{self.size[1]}."
            )
        return self._frame.to_rays(place)

    def pixel_of(self, point: Array) -> Array:
        """Where a point of the world lies in the picture, whether or not something hides it."""
        return self._frame.to_pixels(unit(self.rotation @ point + self.translation))


class Project:
    def __init__(self, path: Path, about: dict[str, Any]) -> None:
        """`about` is the content of project.json."""
        self.path, self.about = path, about
        groups = read_stamped(current(path, "poses.json"), "poses", 1)["groups"] if about["groups"] else []
        self.groups: list[list[str]] = [list(group) for group in groups]
        self.views: dict[str, ProjectView] = {
            name: self._view(name, number, pose)
            for number, group in enumerate(groups)
            for name, pose in group.items()
        }

    def _view(self, name: str, group: int, pose: dict[str, Any]) -> ProjectView:
        picture = self.about["pictures"][name]
        motion = (np.array(pose["rotation"]), np.array(pose["translation"]))
        frame = (picture["size"][0], picture["size"][1]), Placement(*picture["placement"])
        return ProjectView(name, group, *motion, *frame, picture["sha256"], picture["key"])

    @staticmethod
    def read_about(path: Path) -> dict[str, Any]:
        if not current(path, FILE).exists():
            raise InputError(
                f"{path} holds no finished reconstruction. Make one with: sccm reconstruct PICTURES -o {path}"
            )
        return read_stamped(current(path, FILE), "project", VERSION)

    @property
    def unplaced(self) -> list[str]:
        return [name for name in self.about["pictures"] if name not in self.views]

    @property
    def scales(self) -> list[str]:
        """For each group: `none`, or what put it in metres."""
        return [group["scale"] for group in self.about["groups"]]

    @functools.cached_property
    def graph(self) -> ViewGraph:
        return ViewGraph.read(current(self.path, view_graph.FILE))

    @functools.cached_property
    def report(self) -> Report:
        return Report.read(current(self.path, "report.json"))

    def _placed(self, name: str) -> ProjectView:
        if name not in self.views:
            raise InputError(
                f"{name!r} is {'in no group' if name in self.unplaced else 'not one of the pictures'}."
            )
        return self.views[name]

    def has_depth(self, name: str) -> bool:
        return current(self.path, depth_name(name)).exists()

    def depth(self, name: str, filled: bool = False) -> Array:
        """(H, 2H) distances along each ray, 0 where unknown. If `filled`, the network's estimate stands there."""
        if filled and (path := current(self.path, depth_name(self._placed(name).name, FILLED))).exists():
            with np.load(path) as stored:
                return np.asarray(stored["depth"], np.float32)
        if not (path := current(self.path, depth_name(self._placed(name).name))).exists():
            raise InputError(
                f"{self.path} has no depth for {name}. Run the reconstruction again with --dense."
            )
        return np.asarray(np.load(path))

    def point(self, name: str, pixel: Pixel) -> Array:
        """The place in its group's world that a pixel shows."""
        ray = (view := self._placed(name)).ray_of(pixel)
        if not (distance := float(look(self.depth(name, filled=True), ray[None], nearest=True)[0])):
            raise InputError(f"The depth of {name} is unknown at {list(pixel)}. Choose a pixel nearby.")
        return np.asarray(view.centre + distance * ray @ view.rotation)

    def _check_together(self, a: str, b: str) -> None:
        if self._placed(a).group != self._placed(b).group:
            raise InputError(
                f"{a} and {b} are in different groups, which share no world. Link them with --links."
            )

    def carry(self, name: str, pixel: Pixel, other: str) -> Array:
        """The [x, y] in another view of what a pixel shows, whether or not something hides it there."""
        self._check_together(name, other)
        return self.views[other].pixel_of(self.point(name, pixel))

    def measure(self, name: str, pixel: Pixel, other: str, other_pixel: Pixel) -> float:
        """The distance between what two pixels show. It is in metres unless the group's scale is `none`."""
        self._check_together(name, other)
        return float(length(self.point(name, pixel) - self.point(other, other_pixel)))
