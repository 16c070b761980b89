"""Output folders of format 1, which had no manifest, no project.json and no saved view graph."""

import contextlib
import dataclasses
import hashlib
import itertools
import json
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sccm.base.errors import InputError
from sccm.base.files import read_stamped, sha256, stamp, write_json
from sccm.model.shipped import SHIPPED
from sccm.runtime.reading.panorama import Placement
from sccm.sfm import view_graph
from sccm.sfm.config import ReconstructionOptions
from sccm.sfm.pairing.pair_cache import variant
from sccm.sfm.reading.image_files import MARKER, ImageFile
from sccm.sfm.results import project
from sccm.sfm.results.output_folder import OutputFolder, describe_file, write_manifest
from sccm.sfm.results.report import Report
from sccm.sfm.view_graph import GraphEdge, ViewGraph
from sccm.sfm.workspace import Workspace

RELEASED_WEIGHTS = (
    "a215cda2ab747122dd5566d6448551b340d7b9d836de3205949ec9296b24e9b7",
    "ca60fc5efeda219d3429490c39ee00e02aa220c5e76770f4176fdeceea21d348",
    "2d6465dff7521c7023e6b93f9c994b924d6d3a9adfe095424336c4d0d481dd25",
)
_MODEL_FILES = [f"{part}.bin" for part in ("cameras", "images", "points3D", "rigs", "frames")]
_PAIR_BASE = 2**31 - 1  # of COLMAP's pair ids


def is_old(out: Path) -> bool:
    with contextlib.suppress(InputError):
        return bool(read_stamped(out / MARKER, "collection", 1))
    return False


def _rows(out: Path, query: str) -> list[Any]:
    address = f"{(out / 'database.db').resolve().as_uri()}?immutable=1"
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(address, uri=True)) as database,
    ):
        return database.execute(query).fetchall()
    return []


def _groups(out: Path) -> list[list[str]]:
    with contextlib.suppress(InputError):
        return [list(group) for group in read_stamped(out / "poses.json", "poses", 1)["groups"]]
    return []


def old_about(out: Path) -> dict[str, Any]:
    """What its project.json would say. A picture's size is that of its whole sphere."""
    try:
        report = Report.read(out / "report.json")
    except InputError:
        report = Report()
    groups = _groups(out)
    sizes = {
        name: size
        for name, *size in _rows(out, "SELECT name, width, height FROM images JOIN cameras USING (camera_id)")
    }
    unknown = {"sha256": None, "key": None, "placement": dataclasses.astuple(Placement())}
    pictures = {name: unknown | {"size": sizes.get(name, (2, 1))} for name in itertools.chain(sizes, *groups)}
    worlds = zip(
        groups,
        itertools.chain(report.scales, itertools.repeat("none")),
        itertools.chain(report.origins, itertools.repeat(None)),
        strict=False,
    )
    return stamp("project", project.VERSION) | {
        "fingerprint": None,
        "links": [],
        "camera_height": report.camera_height,
        "camera_metres": report.camera_height,
        "groups": [
            {
                "scale": scale,
                "origin": origin,
                "camera_height": report.camera_height if scale == "camera_height" else None,
            }
            for _, scale, origin in worlds
        ],
        "pictures": pictures,
    }


def old_graph(out: Path) -> ViewGraph:
    """From its database, which has the believed pairs' poses but no confidences."""
    from scipy.spatial.transform import Rotation

    names, edges = dict(_rows(out, "SELECT image_id, name FROM images")), []
    for pair, count, turn, shift in _rows(out, "SELECT pair_id, rows, qvec, tvec FROM two_view_geometries"):
        a, b = (names[number] for number in divmod(pair, _PAIR_BASE))
        if count and turn and shift:
            w, *axis = struct.unpack("<4d", turn)
            step = list(struct.unpack("<3d", shift))
            motion = Rotation.from_quat([*axis, w]).as_matrix().tolist(), step if any(step) else None
            edges.append(GraphEdge(a, b, "matched", "used", "An earlier release believed it.", 0.0, *motion))
        else:
            edges.append(GraphEdge(a, b, "matched", "rejected", "An earlier release did not believe it."))
    return ViewGraph(edges)


def _written(out: Path) -> Iterator[str]:
    """All that such a release may have written, by its own records."""
    groups = _groups(out)
    yield from (
        "database.db",
        "poses.json",
        "points.ply",
        "plan.png",
        "report.json",
        project.FILE,
        view_graph.FILE,
    )
    yield from (f"sparse/{number}/{name}" for number in range(len(groups)) for name in _MODEL_FILES)
    yield from (name for name in ("dense.ply", "positions.geojson") if (out / "cache/made" / name).exists())
    yield from (f"depth/{name}.npy" for group in groups[:1] for name in group if (out / "dense.ply").exists())
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        scenes = json.loads((out / "tour/pannellum.json").read_bytes())["scenes"].values()
        yield from (f"tour/{name}" for name in ("index.html", "pannellum.json", "plan.jpg"))
        yield from (f"tour/{face}" for scene in scenes for face in scene["cubeMap"])
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        frames = json.loads((out / "pinhole/transforms.json").read_bytes())["frames"]
        yield from ("pinhole/transforms.json", "pinhole/points.ply")
        yield from (f"pinhole/sparse/0/{name}" for name in (*_MODEL_FILES, "points3D.ply"))
        yield from (f"pinhole/{frame[key]}" for frame in frames for key in ("file_path", "mask_path"))


def upgrade(output: OutputFolder) -> None:
    """Adds files and changes none. As no picture's hash is known, the next result keeps this one in `previous`."""
    if output.version == 1:
        out = output.path
        write_json(out / project.FILE, old_about(out))
        old_graph(out).write(out / view_graph.FILE)
        write_manifest(
            out, {name: describe_file(out / name) for name in _written(out) if (out / name).is_file()}
        )
        output.mark()


def key_by_time(file: ImageFile, settings: str) -> str:
    """How a picture was known before its content was hashed."""
    stats = [
        (status.st_size, status.st_mtime_ns)
        for status in (path.stat() for path in (file.path, file.mask) if path)
    ]
    return hashlib.sha256(ascii([file.name, stats, settings]).encode()).hexdigest()[:16]


def adopt_cache(
    workspace: Workspace,
    files: Sequence[ImageFile],
    keys: Sequence[str],
    options: ReconstructionOptions,
    model: str,
) -> None:
    """Files the old features and matches under today's keys. `model` is the checkpoint's hash."""
    reading, adopted = options.matching, {}
    rest = f"{reading.quality} {reading.full_sphere} {options.keypoints}"
    if reading.partial or reading.ignore_below is not None:
        rest += f" {reading.partial} {reading.ignore_below}"
    models = [model, *RELEASED_WEIGHTS] if model == sha256(SHIPPED) else [model]
    for view, (file, key) in enumerate(zip(files, keys, strict=True)):
        old = next(
            (old for each in models if workspace.has(old := key_by_time(file, f"{each} {rest}"))), None
        )
        if old and (not workspace.has(key) or workspace.read(key) == workspace.read(old)):
            workspace.write(workspace.read(old), key)
            adopted[old] = view
    for old, a in adopted.items():
        for path in workspace.path_of(old, old).parent.glob(f"{old}-*.npz"):
            if (b := adopted.get(path.stem.partition("-")[2])) is not None:
                workspace.write(path.read_bytes(), keys[a], keys[b], variant(0, a > b))
