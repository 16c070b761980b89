"""From a folder of panoramas, or a video, to a project with its poses, plan and tour (docs/reconstruction.md)."""

import contextlib
import functools
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sccm import __version__
from sccm.base.errors import InputError
from sccm.base.files import sha256
from sccm.base.machine import usable_cores
from sccm.base.parallel import MOST_AT_ONCE
from sccm.base.spec import Backend
from sccm.compat import migration
from sccm.deployment import deploy
from sccm.matcher import Matcher
from sccm.models import ModelPath, as_onnx, open_model
from sccm.products.writers import FOLDERS, REUSED, write_products
from sccm.runtime.pipeline import Options, Quality
from sccm.runtime.reading.panorama import Partial
from sccm.sfm import pipeline
from sccm.sfm.config import ReconstructionOptions, offset_seconds
from sccm.sfm.pairing import cluster
from sccm.sfm.pairing.pair_cache import MATCHER_VERSION, PairCache
from sccm.sfm.pairing.pairs import STRATEGIES
from sccm.sfm.pairing.tasks import Tasks
from sccm.sfm.reading import fixes, video
from sccm.sfm.reading.fixes import TrackFixes
from sccm.sfm.reading.gps_tracks import read_gpx
from sccm.sfm.reading.images import ImageSet, image_key, read_images
from sccm.sfm.reading.inputs import Inputs, gather_inputs
from sccm.sfm.reading.links import Link
from sccm.sfm.results.output_folder import OutputFolder
from sccm.sfm.results.project import Project
from sccm.sfm.results.report import Report
from sccm.sfm.results.saving import save_project
from sccm.sfm.workers import Monitor, WorkerPool
from sccm.sfm.workspace import digest

__all__ = ["Folder", "Report", "reconstruct"]

Folder = str | os.PathLike[str]
REPORT = "report.json"


def _opened(
    model: ModelPath, backend: str, precision: str, pool: WorkerPool, stack: contextlib.ExitStack
) -> tuple[Matcher, WorkerPool]:
    """On more cores than one process can use, a worker process for each does the pairs and the votes."""
    if usable_cores() <= MOST_AT_ONCE:
        return stack.enter_context(Matcher(model, backend, threads=pool.threads, precision=precision)), pool
    deployment = stack.enter_context(contextlib.closing(deploy(model, backend, 1, precision)))
    count = deployment.suitable_workers()
    matcher = stack.enter_context(Matcher.around(deployment.export, deployment.backends[0]()))
    return matcher, replace(pool, workers=count, threads=1, processes=deployment.workers(count, Tasks))


def _pair_cache(
    images: ImageSet, matcher: Matcher, pool: WorkerPool, ray_backend: tuple[str, str] | None
) -> PairCache:
    if ray_backend is None:
        match = functools.partial(
            pool.call, Tasks.match, Tasks(matcher.pipeline.backend), images.options, images.ego_masks
        )
        return PairCache(images, functools.partial(pool.map, match), pool)
    (address, backend), masks = ray_backend, images.ego_masks
    return PairCache(
        images,
        lambda jobs: cluster.match_on_cluster(
            address, matcher.export, backend, images.options, jobs, masks, open_model
        ),
        pool,
    )


def _with_earlier(
    options: ReconstructionOptions, output: OutputFolder, earlier: Project | None
) -> ReconstructionOptions:
    """What an earlier run made is made again, so that it stays in one world with the poses."""
    if not options.mapping:
        return options
    wanted: dict[str, Any] = {
        flag: getattr(options, flag) or output.holds(folder) for flag, folder in FOLDERS.items()
    }
    wanted |= {flag: wanted[flag] or wanted["tour"] for flag in ("dense", "plan")}
    for flag in (flag for flag in wanted if wanted[flag]):
        output.check_free(FOLDERS[flag])
    return replace(
        options,
        camera_height=options.camera_height or (earlier.about["camera_height"] if earlier else None),
        **wanted,
    )


def _earlier_project(out: Path) -> Project | None:
    """None also if it is damaged, since all of it can be made again."""
    with contextlib.suppress(InputError, KeyError, TypeError, ValueError):
        return Project(out, Project.read_about(out))
    return None


def _loses_views(earlier: Project | None, result: pipeline.Result) -> bool:
    """Whether the earlier result has what this one lacks, and so must be kept."""
    placed = {result.images.files[view].sha256 for group in result.groups for view in group.poses}
    return earlier is not None and any(view.sha256 not in placed for view in earlier.views.values())


def _given_links(inputs: Inputs, earlier: Project | None) -> list[Link]:
    """Those of this run's file, or else the last run's between pictures that are still there."""
    if inputs.links is not None:
        return inputs.links
    names = set(inputs.names)
    stored = (Link(**link) for link in (earlier.about["links"] if earlier else ()))
    return [link for link in stored if {link.source, link.target} <= names]


def _track_fixes(
    source: Path, inputs: Inputs, options: ReconstructionOptions, earlier: Project | None
) -> TrackFixes:
    """Those of this run's GPX file, or else of the last run's, or else of the video's own track."""
    if not options.gpx and earlier and earlier.about.get("gpx"):
        kept = TrackFixes.from_stored(earlier.about["gpx"])
        if any(file.sha256 in kept.fixes for file in inputs.files):
            return kept
    if source.is_file():
        return fixes.from_video(inputs.files, source, options.gpx, options.gpx_offset)
    return fixes.from_gpx(inputs.files, options.gpx, options.gpx_offset) if options.gpx else TrackFixes()


def _describe_backend(local: Backend, ray_backend: tuple[str, str] | None) -> str:
    if ray_backend is None or ray_backend[1] == "cpu":
        return f"{local.name} backend on {local.device}"
    return f"{ray_backend[1]} backend on Ray"


def _fingerprint(
    inputs: Inputs, keys: list[str], options: ReconstructionOptions, links: list[Link], tracked: TrackFixes
) -> str:
    """Of everything that a result depends on."""
    pair_list = None if options.pairs in STRATEGIES else sha256(Path(options.pairs))
    settings = replace(options, masks=None, gpx=None, gpx_offset=None)
    return digest(
        __version__,
        MATCHER_VERSION,
        inputs.names,
        keys,
        settings,
        pair_list,
        links,
        inputs.corrections,
        *inputs.notes,
        tracked.stored(),
    )


def _is_up_to_date(earlier: Project, output: OutputFolder, fingerprint: str) -> bool:
    return (
        earlier.about["fingerprint"] == fingerprint
        and output.is_intact()
        and all(output.workspace.path_of(it["key"]).exists() for it in earlier.about["pictures"].values())
    )


def _run(
    source: Path,
    inputs: Inputs,
    output: OutputFolder,
    options: ReconstructionOptions,
    matcher: Matcher,
    pool: WorkerPool,
    ray_backend: tuple[str, str] | None,
) -> Report:
    earlier, workspace, backend = _earlier_project(output.path), output.workspace, matcher.pipeline.backend
    options, remembered = _with_earlier(options, output, earlier), _given_links(inputs, earlier)
    links, runs_on = inputs.all_links(remembered), _describe_backend(backend, ray_backend)
    model = f"{matcher.export.cache_key} {matcher.export.precision} {runs_on}"

    def key_of(file: int) -> str:
        return image_key(inputs.files[file], options.matching, model, options.keypoints)

    keys = list(pool.track(pool.map(key_of, range(len(inputs.files))), "Hashing", len(inputs.files)))
    tracked = _track_fixes(source, inputs, options, earlier)
    fingerprint = _fingerprint(inputs, keys, options, links, tracked)
    if earlier and _is_up_to_date(earlier, output, fingerprint):
        return replace(earlier.report, new_pairs=0, written=[], previous=None, edited=None, is_unchanged=True)
    if earlier and not earlier.about["fingerprint"]:
        migration.adopt_cache(workspace, inputs.files, keys, options, matcher.export.checkpoint_sha256)

    images, unread = read_images(
        inputs.files, workspace, matcher.pipeline, pool, options.matching, model, options.keypoints
    )
    report = Report(
        skipped=inputs.skipped | unread,
        camera_height=options.camera_height,
        backend=runs_on,
        notes=[*inputs.notes, *tracked.notes],
    )
    images = fixes.with_fixes(images, tracked)
    if len(images.files) < 2:
        raise InputError(
            "\n".join([f"{source} holds fewer than two usable panoramas.", *report.about_files()])
        )
    output.stage_unchanged(
        [folder for flag, folders in REUSED.items() if getattr(options, flag) for folder in folders]
    )
    cache = _pair_cache(images, matcher, pool, ray_backend)
    result = pipeline.run(images, cache, options, links, inputs.corrections, earlier, backend, pool, report)
    noted = {
        "fingerprint": fingerprint,
        "camera_height": options.camera_height,
        "links": list(map(vars, remembered)),
        "gpx": tracked.stored() if tracked.is_of_gpx else None,
    }
    save_project(result, workspace.out, options.mapping, noted)
    write_products(result, options, inputs.corrections, backend, pool, report, tracked.times)

    pool.check_cancelled()
    keeping = output.plan_keeping(_loses_views(earlier, result), [REPORT])
    report.written = sorted(
        {REPORT, *(name.partition("/")[0] + "/" * ("/" in name) for name in output.staged())}
    )
    report.previous, report.edited = keeping.previous, keeping.edited
    report.write(workspace.out / REPORT)
    output.commit(keeping)
    return report


def reconstruct(
    folder: Folder,
    out: Folder,
    *,
    pairs: Folder = "auto",
    neighbours: int = 4,
    masks: Folder | None = None,
    keypoints: int = 2000,
    mapping: bool = True,
    ray: str | None = None,
    quality: Quality = "standard",
    full_sphere: bool = False,
    model: ModelPath = None,
    backend: str = "auto",
    partial: Partial | None = None,
    ignore_below: float | None = None,
    dense: bool = False,
    pinhole: bool = False,
    tour: bool = False,
    camera_height: float | None = None,
    plan: bool = False,
    links: Folder | None = None,
    progress: Callable[[str, float], None] | None = None,
    cancel: Callable[[], bool] | None = None,
    precision: str = "auto",
    gpx: Folder | None = None,
    gpx_offset: float | str | None = None,
    geotag: bool = False,
) -> Report:
    """As `sccm reconstruct`. Running it again on the same `out` redoes only what is new or changed.

    `progress` is told the stage, and the share of the whole that is done. `cancel` is asked between pieces of
    work. Once it answers True, `CancelledError` is raised, and the last result and all finished work stay.
    """
    source, out, link_file = Path(folder), Path(out), Path(links) if links else None
    reading = Options(
        quality=quality, dense=False, full_sphere=full_sphere, partial=partial, ignore_below=ignore_below
    )
    pairing, mask_path = str(pairs) if pairs in STRATEGIES else Path(pairs), Path(masks) if masks else None
    options = ReconstructionOptions(
        reading, pairing, neighbours, mask_path, keypoints, mapping, camera_height, dense, pinhole, tour, plan
    )
    options = replace(
        options, gpx=Path(gpx) if gpx else None, gpx_offset=offset_seconds(gpx_offset), geotag=geotag
    )
    pool = replace(WorkerPool.here(), monitor=Monitor(progress, cancel))
    if out.resolve() == source.resolve():
        raise InputError("The output folder must differ from the folder of panoramas.")
    if source.is_file():
        video.check_video(source, reading)
        if options.gpx:  # so that a refusal comes before the decoding
            fixes.video_start(source, read_gpx(options.gpx), options.gpx.name, options.gpx_offset)
    inputs = None if source.is_file() else gather_inputs(source, source, out, options, link_file)

    output = OutputFolder(out)
    with output.locked(), contextlib.ExitStack() as stack:
        migration.upgrade(output)
        if inputs is None:
            video.extract_frames(source, out / "frames", reading, pool)
            inputs = gather_inputs(source, out / "frames", out, options, link_file)
        if ray:  # the ONNX export is what travels, since an engine fits one kind of GPU only
            stack.enter_context(cluster.connected(ray))
            model = as_onnx(model).path
        matcher, pool = _opened(model, "cpu" if ray else backend, precision, pool, stack)
        report = _run(source, inputs, output, options, matcher, pool, (ray, backend) if ray else None)
    pool.monitor.tell("Done", 1.0)
    return report
