"""Importing a COLMAP model of panoramas, or one of our own projects: what it is sure of, and nothing else."""

import hashlib
import shutil
import tempfile
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sccm.base.errors import InputError
from sccm.base.files import read_stamped
from sccm.base.progress import track
from sccm.geometry.colmap import pycolmap
from sccm.geometry.depth import OVERLAP_TOLERANCE
from sccm.geometry.rigid import Pose
from sccm.geometry.sphere import Array, degrees_between, length, look, to_rays, unit
from sccm.runtime.reading.panorama import Partial, Placement
from sccm.runtime.reading.reader import read_panorama
from sccm.sfm.reading.image_files import ImageFile, comparable, scan
from sccm.sfm.results.output_folder import current
from sccm.sfm.results.project import Project, depth_name
from sccm.sfm.view_graph import ViewGraph
from sccm.trainer import scenes
from sccm.trainer.importers.converting import Outcome
from sccm.trainer.importers.selection import SPLITS
from sccm.trainer.ties import Ties

# Of a project's matched pair: alone, and as one of three such pairs between three views.
SURE_CONFIDENCE, LIKELY_CONFIDENCE = 0.9, 0.5
MOST_MISS_DEGREES, LEAST_PARALLAX_DEGREES = 0.2, 2.0  # of a tie point
LEAST_TIES = 30  # that two views share, and that can check a depth map
NEAREST = 3  # partners of a view in a model without points
HELD_OUT_SHARE, LEAST_TO_SPLIT = 0.15, 6


@dataclass(frozen=True)
class Options:
    images: Path
    out: Path
    masks: Path | None = None
    split: str | None = None  # None: training, but for a corner of each scene that is held out for validation
    rows: int = 512


@dataclass(frozen=True)
class _View:
    name: str
    pose: Pose
    ties: Ties
    depth: Path | None = None
    partial: Partial | None = None
    sha256: str | None = None


def _read_model(folder: Path) -> list[_View]:
    """With the observations that fit their points."""
    if not any((folder / f"images{suffix}").is_file() for suffix in (".bin", ".txt")):
        raise InputError(
            f"{folder} holds no COLMAP model. Name the folder with images.bin, such as sparse/0."
        )
    try:
        model = pycolmap.Reconstruction(folder)
    except (ValueError, RuntimeError, IndexError, MemoryError) as error:
        raise InputError(f"{folder} cannot be read as a COLMAP model: {error}") from error
    images = sorted((model.image(number) for number in model.reg_image_ids()), key=lambda image: image.name)
    if others := {image.camera.model.name for image in images} - {"EQUIRECTANGULAR"}:
        raise InputError(
            f"{folder} has {', '.join(sorted(others))} cameras, and only EQUIRECTANGULAR ones can be imported. "
            "Run 'sccm reconstruct' on the panoramas, and import that project."
        )
    return [_view_of(model, image) for image in track(images, "Reading the model", len(images))]


def _view_of(model: Any, image: Any) -> _View:
    rigid, seen = image.cam_from_world(), image.get_observation_points2D()
    pose = Pose(rigid.rotation.matrix(), np.array(rigid.translation))
    ids = np.array([point.point3D_id for point in seen], np.int64)
    pixels = np.reshape([point.xy for point in seen], (-1, 2))
    rays = to_rays(2 * pixels / [image.camera.width, image.camera.height] - 1)
    points = np.reshape([model.point3D(at).xyz for at in ids], (-1, 3)) @ pose.rotation.T + pose.translation
    fits = (degrees_between(rays, points) < MOST_MISS_DEGREES) & (length(points) > 0)
    return _View(image.name, pose, Ties(ids[fits], (rays * length(points)[:, None])[fits]))


def _well_triangulated(views: Sequence[_View]) -> list[_View]:
    """With only the points that these views see from directions far enough apart to give a depth."""
    ways = np.concatenate([unit(view.ties.points) @ view.pose.rotation for view in views])
    ids, owner = np.unique(np.concatenate([view.ties.ids for view in views]), return_inverse=True)
    means, spreads = np.zeros((len(ids), 3)), np.zeros(len(ids))
    np.add.at(means, owner, ways)
    np.maximum.at(spreads, owner, degrees_between(ways, means[owner]))
    ends = np.cumsum([len(view.ties.ids) for view in views])
    kept = np.split(spreads[owner] > LEAST_PARALLAX_DEGREES / 2, ends[:-1])
    return [
        replace(view, ties=Ties(view.ties.ids[keep], view.ties.points[keep]))
        for view, keep in zip(views, kept, strict=True)
    ]


def _candidates(views: Sequence[_View]) -> list[tuple[int, int]]:
    """Views that share enough points; in a model without any, near views."""
    ids = np.concatenate([view.ties.ids for view in views])
    if not ids.size:
        centres = [view.pose.centre for view in views]
        nearest = KDTree(centres).query(centres, min(NEAREST + 1, len(views)))[1].tolist()
        return sorted({(min(a, b), max(a, b)) for a, row in enumerate(nearest) for b in row if a != b})
    owners = np.repeat(np.arange(len(views)), [len(view.ties.ids) for view in views])
    seen = sparse.csr_array((np.ones(len(ids)), (owners, np.unique(ids, return_inverse=True)[1])))
    return sorted(
        zip(*np.array((sparse.triu(seen @ seen.T, 1) >= LEAST_TIES).nonzero()).tolist(), strict=True)
    )


def _held_out(views: Sequence[_View], pairs: Sequence[tuple[int, int]]) -> set[int]:
    """Views at one end of the scene, so that they see as little as can be of what is trained on."""
    if len(views) < LEAST_TO_SPLIT or not pairs:
        return set()
    centres, ends = np.array([view.pose.centre for view in views]), np.array(pairs)
    outermost = ends[length(centres[ends] - centres.mean(0)).sum(1).argmax()]
    distances = length(centres - centres[outermost].mean(0))
    distances[outermost] = -1
    return set(np.argsort(distances)[: max(2, round(HELD_OUT_SHARE * len(views)))].tolist())


def _checked_depth(view: _View, path: Path) -> Array:
    """In the model's unit, which its tie points give if there are enough."""
    depth = scenes.read_depth(path)
    found = look(depth, view.ties.points, nearest=True)
    known = (found > 0) & np.isfinite(found)
    if known.sum() < LEAST_TIES:
        return depth
    ratios = length(view.ties.points)[known] / found[known]
    if np.median(np.abs(ratios / np.median(ratios) - 1)) > OVERLAP_TOLERANCE / 2:
        raise InputError("it does not fit the model's points. It must hold the distance along each ray")
    return np.asarray(depth * np.median(ratios), np.float32)


class _Importer:
    def __init__(self, source: Path, options: Options) -> None:
        if options.split not in (None, *SPLITS):
            raise InputError(f"The split must be one of {', '.join(SPLITS)}.")
        self.source, self.options, self.outcome = source, options, Outcome()
        self.files = {comparable(file.name): file for file in scan(options.images, options.masks)[0]}
        # Results are often called alike, and a second import of one must replace the first.
        self.place = hashlib.sha256(bytes(source.resolve())).hexdigest()[:8]
        self.stem = f"{options.images.resolve().name.lstrip('.')[:40]}-{self.place}"

    def _file_of(self, view: _View) -> ImageFile | None:
        if not (file := self.files.get(comparable(view.name))):
            self.outcome.skipped.append(f"{view.name}: it is not in {self.options.images}")
        elif view.sha256 and view.sha256 != file.sha256:
            self.outcome.skipped.append(f"{view.name}: it is not the picture that was reconstructed")
        else:
            return file
        return None

    def _write_view(self, view: _View, stem: Path) -> dict[str, Any]:
        file, rows = self.files[comparable(view.name)], self.options.rows
        panorama = read_panorama(
            file.path, file.mask, rows=rows, full_sphere=not view.partial, partial=view.partial
        )
        Image.fromarray(panorama.pixels).save(f"{stem}.jpg", quality=95)
        entry = scenes.describe_view(f"{stem.name}.jpg", None, view.pose, source=view.name)
        if panorama.valid is not None:
            entry["mask"] = f"{stem.name}.mask.png"
            Image.fromarray(panorama.valid).save(stem.with_name(entry["mask"]))
        if view.ties.ids.size:
            entry["ties"] = f"{stem.name}.ties.npz"
            view.ties.write(stem.with_name(entry["ties"]))
        if view.depth:
            try:
                depth = _checked_depth(view, view.depth)
            except InputError as error:
                self.outcome.skipped.append(f"the depth of {view.name}: {error}")
            else:
                entry["depth"] = f"{stem.name}.npy"
                np.save(stem.with_name(entry["depth"]), scenes.thumbnail(depth, min(rows, len(depth))))
        return entry

    def _write_scene(self, folder: Path, views: dict[int, _View], pairs: list[tuple[int, int]]) -> None:
        folder.mkdir(parents=True)
        entries = dict[int, dict[str, Any]]()
        for at in track(views, folder.name, len(views)):
            try:
                entries[at] = self._write_view(views[at], folder / f"{at:04}")
            except InputError as error:
                self.outcome.skipped.append(f"{views[at].name}: {error}")
        numbers = {at: number for number, at in enumerate(entries)}
        kept = [(numbers[a], numbers[b]) for a, b in pairs if a in numbers and b in numbers]
        if not kept:
            shutil.rmtree(folder)
            return
        written = [scenes.read_view(folder, entry) for entry in entries.values()]
        scenes.write_manifest(
            folder, list(entries.values()), scenes.overlaps(written, kept), place=self.place
        )
        self.outcome.scenes += 1
        self.outcome.views += len(entries)
        self.outcome.pairs += len(kept)

    def _splits_of(
        self, part: Sequence[_View], denied: Collection[frozenset[str]]
    ) -> Iterator[tuple[str, dict[int, _View], list[tuple[int, int]]]]:
        if len(views := [view for view in part if self._file_of(view)]) < 2:
            return
        had_points, views = any(view.ties.ids.size for view in views), _well_triangulated(views)
        if had_points and not any(view.ties.ids.size for view in views):
            return
        pairs = [
            (a, b) for a, b in _candidates(views) if frozenset((views[a].name, views[b].name)) not in denied
        ]
        paired = {at for pair in pairs for at in pair}
        self.outcome.skipped += [
            f"{view.name}: it shares too few sure points with any other view"
            for at, view in enumerate(views)
            if at not in paired
        ]
        held_out = set() if self.options.split else _held_out(views, pairs)
        for split, chosen in ((self.options.split or "train", paired - held_out), ("val", held_out)):
            if within := [pair for pair in pairs if chosen.issuperset(pair)]:
                yield split, {at: views[at] for at in np.unique(within).tolist()}, within

    def run(self, parts: Sequence[Sequence[_View]], denied: Collection[frozenset[str]] = ()) -> Outcome:
        """Each part becomes a scene. They replace those of an earlier import only once all are written."""
        out = self.options.out
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as name:
            scratch = Path(name)
            for number, part in enumerate(parts):
                for split, views, pairs in self._splits_of(part, denied):
                    self._write_scene(scratch / split / f"{self.stem}-{number}", views, pairs)
            for manifest in (
                list(out.glob(f"*/*-{self.place}-*/{scenes.MANIFEST}")) if self.outcome.pairs else ()
            ):
                if read_stamped(manifest, "scene", scenes.VERSION).get("place") == self.place:
                    shutil.rmtree(manifest.parent)
            for folder in list(scratch.glob("*/*")):
                (out / folder.parent.name).mkdir(exist_ok=True)
                folder.rename(out / folder.relative_to(scratch))
        if not self.outcome.pairs:
            self.outcome.refused.append(
                f"{self.source}: it gives no pair that it is sure of. Check --images, or take the pictures closer together."
            )
        return self.outcome


def import_colmap(model: Path, options: Options, depth: Path | None = None) -> Outcome:
    """`depth` is a folder of depth maps that are named as the pictures are."""

    def depth_of(name: str) -> Path | None:
        stems = name, str(PurePosixPath(name).with_suffix(""))
        paths = (depth / f"{stem}{suffix}" for stem in stems for suffix in (".npy", ".png") if depth)
        return next(filter(Path.is_file, paths), None)

    importer = _Importer(model, options)
    views = [replace(view, depth=depth_of(view.name)) for view in _read_model(model)]
    if depth and views and not any(view.depth for view in views):
        raise InputError(
            f"{depth} holds no depth map. That of {views[0].name} is {views[0].name}.npy, or .png."
        )
    return importer.run([views])


def _partial_of(place: Placement) -> Partial | None:
    """The option under which the reader places a picture so, unless its own tags do."""
    if place.width != 1 or place.height >= 1:
        return None
    kinds: tuple[Partial, ...] = "no_ground", "centred", "no_sky"
    return kinds[round(2 * place.top / (1 - place.height))]


def _sure_links(graph: ViewGraph, views: Sequence[_View]) -> Any:
    """On pictures of a new look few pairs are confident, but a triangle that the model closes is proof enough."""
    numbers, chances = {view.name: at for at, view in enumerate(views)}, sparse.lil_array((len(views),) * 2)
    for edge in graph.edges:
        if (edge.origin, edge.state) == ("matched", "used") and {edge.a, edge.b} <= numbers.keys():
            a, b = numbers[edge.a], numbers[edge.b]
            chances[a, b] = chances[b, a] = edge.confidence
    likely = (chances.tocsr() > LIKELY_CONFIDENCE).astype(int)
    return (chances.tocsr() > SURE_CONFIDENCE) + (likely * (likely @ likely) > 0)


def import_project(project: Project, options: Options) -> Outcome:
    """Only views that sure matches hold together become one scene. Voted and given links teach nothing."""
    importer, views = _Importer(project.path, options), list[_View]()
    for group in range(len(project.groups)):
        for view in _read_model(current(project.path, f"sparse/{group}")):
            placed, depth = project.views[view.name], current(project.path, depth_name(view.name))
            known = depth if depth.exists() else None
            views.append(
                replace(view, depth=known, partial=_partial_of(placed.placement), sha256=placed.sha256)
            )
    count, labels = connected_components(_sure_links(project.graph, views), False) if views else (0, [])
    denied = {
        frozenset((edge.a, edge.b)) for edge in project.graph.edges if edge.state in ("rejected", "forbidden")
    }
    parts = [[views[at] for at in np.flatnonzero(labels == label)] for label in range(count)]
    loose = [*project.unplaced, *(part[0].name for part in parts if len(part) == 1)]
    importer.outcome.skipped += [f"{name}: no sure match places it" for name in loose]
    return importer.run([part for part in parts if len(part) > 1], denied)
