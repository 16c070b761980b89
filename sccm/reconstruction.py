"""From a folder of panoramas, or a video, to a COLMAP reconstruction (docs/reconstruction.md)."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from sccm.base.errors import InputError
from sccm.base.files import stamp, write_json
from sccm.base.progress import track
from sccm.geometry.sphere import share_of
from sccm.matcher import Matcher
from sccm.models import ModelPath, as_onnx, open_model
from sccm.runtime.collection import catalogue, cluster, outputs, pairing, video
from sccm.runtime.collection.adjusting import adjusted_model
from sccm.runtime.collection.crew import Crew
from sccm.runtime.collection.linking import Job, Link, Linker
from sccm.runtime.collection.mapping import write_database
from sccm.runtime.collection.placing import Placement
from sccm.runtime.collection.report import SHOWN_ALIKE, Report
from sccm.runtime.collection.shelf import Shelf, read_shelf
from sccm.runtime.collection.store import Store
from sccm.runtime.collection.surveying import Survey
from sccm.runtime.collection.tracks import refine_tracks
from sccm.runtime.pipeline import Options, Quality
from sccm.runtime.products import making
from sccm.runtime.products.site import Site
from sccm.runtime.reading.panorama import Partial

__all__ = ["SHOWN_ALIKE", "Folder", "Report", "reconstruct"]

Folder = str | os.PathLike[str]
Worker = Callable[[Iterator[Job]], Iterator[tuple[str, str, bytes]]]
CONFIDENT = 0.9


def _worker(matcher: Matcher, shelf: Shelf, crew: Crew, ray: str | None, backend: str) -> Worker:
    if ray:
        return lambda jobs: cluster.link_on_cluster(
            ray, matcher.export, backend, shelf.options, jobs, shelf.fixtures, open_model
        )
    linker = Linker(matcher.pipeline.backend, shelf.options, shelf.fixtures)
    return lambda jobs: crew.map(lambda job: (job[0][0], job[1][0], linker.link(*job)), jobs)


def _place(
    shelf: Shelf, worker: Worker, pairs: Folder, neighbours: int, report: Report
) -> tuple[Survey, Placement]:
    store, keys, names = shelf.store, shelf.keys, shelf.names

    def link_all(wanted: pairing.Pairs) -> Iterator[tuple[int, int, Link]]:
        missing = [(a, b) for a, b in sorted(wanted) if not store.has(keys[a], keys[b])]
        jobs = ((shelf.record(a), shelf.record(b), a > b) for a, b in missing)
        for first, second, link in track(worker(jobs), "Matching", len(missing)) if missing else ():
            store.write(link, first, second)
        report.new_pairs += sum(a < b for a, b in missing)
        return ((a, b, Link.unpack(store.read(keys[a], keys[b]))) for a, b in sorted(wanted))

    survey, reserve = Survey(shelf.images, link_all), None
    if pairs not in pairing.STRATEGIES:
        first = pairing.read_list(Path(pairs), names, list(report.skipped))
    elif pairs == "auto" and len(names) > pairing.ALL_UP_TO:
        reserve = pairing.choose("auto", shelf.images, neighbours)
        first = pairing.opening(shelf.images, neighbours) | {
            (a, b) for a, b in reserve if store.has(keys[a], keys[b])
        }
    else:
        first = pairing.choose(str(pairs), shelf.images, neighbours)
    placement = survey.run(first, reserve, neighbours)

    believed = {frozenset((tie.a, tie.b)) for tie in placement.ties}
    denied = [tie for tie in survey.ties() if frozenset((tie.a, tie.b)) not in believed]
    report.images, report.pairs, report.doubtful_pairs = len(names), len(survey.pairs), len(denied)
    report.same_spot_pairs = sum(tie.motion.translation is None for tie in placement.ties)
    report.contested = {
        names[view]: [names[at] for at in others] for view, others in placement.contested.items()
    }
    unsized = {(tie.a, tie.b) for tie in placement.unsized}
    overruled = [tie for tie in denied if tie.confidence > CONFIDENT and (tie.a, tie.b) not in unsized]
    bridges = [tie for group in placement.groups if len(group.poses) > 2 for tie in group.bridges()]
    report.overruled_pairs, report.sole_links = (
        [[names[view] for view in pair] for pair in sorted(sorted((tie.a, tie.b)) for tie in ties)]
        for ties in (overruled, bridges)
    )
    return survey, placement


def _sites(shelf: Shelf, survey: Survey, placement: Placement, report: Report) -> Iterator[Site]:
    """Writes the database at once. Each group is adjusted as it is asked for."""

    def stored(a: int, b: int) -> tuple[int, int, Link]:
        return a, b, Link.unpack(shelf.store.read(shelf.keys[a], shelf.keys[b]))

    images, links = refine_tracks(shelf.images, [stored(tie.a, tie.b) for tie in placement.ties])
    rest = (stored(*pair) for pair in sorted(survey.pairs - {(min(a, b), max(a, b)) for a, b, _ in links}))
    unverified = ((a, b, dataclasses.replace(link, motion=None)) for a, b, link in rest)
    report.verified_pairs = write_database(
        shelf.store.out / "database.db", shelf.names, images, [*links, *unverified]
    )
    return (
        Site(
            shelf,
            adjusted_model(group.relaxed(), shelf.names, images, links),
            {(tie.a, tie.b): tie.confidence for tie in group.ties},
        )
        for group in track(placement.groups, "Adjusting", len(placement.groups))
    )


def _write(sites: list[Site], shelf: Shelf, wishes: making.Wishes, report: Report) -> None:
    report.groups = outputs.write_groups([site.model for site in sites], shelf.store.out)
    making.write_positions(sites, shelf.store)
    report.mean_track_lengths = [site.model.compute_mean_track_length() for site in sites]
    report.scales = [site.scale for site in sites]
    report.origins = [list(site.origin) if site.origin else None for site in sites]
    placed = {name for group in report.groups for name in group}
    report.unregistered = [name for name in shelf.names if name not in placed]
    for number, site in enumerate(sites):
        if wishes.camera_height and site.scale != "camera_height":
            report.notes.append(
                f"No floor was found in sparse/{number}, so --camera-height was not used there."
            )
        if not site.origin and any(shelf.images[view].gps.size for view in site.poses):
            report.notes.append(
                f"The GPS fixes of sparse/{number} are too few or too loose, for its size, to place it."
            )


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
) -> Report:
    """As `sccm reconstruct`. Running it again on the same `out` redoes only what is new or changed."""
    folder, out, crew = Path(folder), Path(out), Crew.here()
    options = Options(
        quality=quality, dense=False, full_sphere=full_sphere, partial=partial, ignore_below=ignore_below
    )
    wishes = making.Wishes(dense, pinhole, tour, camera_height)
    if not mapping and wishes != making.Wishes():
        raise InputError("--dense, --pinhole, --tour and --camera-height need the poses. Leave out --no-map.")
    if pairs not in pairing.STRATEGIES and not Path(pairs).is_file():
        raise InputError(
            f"--pairs must be one of {', '.join(pairing.STRATEGIES)}, or a file; {pairs} is neither."
        )
    if out.resolve() == folder.resolve():
        raise InputError("The output folder must differ from the folder of panoramas.")

    def scan(pictures: Path) -> tuple[list[catalogue.Entry], dict[str, str]]:
        entries, skipped = catalogue.scan(pictures, Path(masks) if masks else None)
        if len(entries) < 2:
            still = " The camera must move." * folder.is_file()
            raise InputError(
                f"{folder} holds {len(entries)} pictures, and at least two panoramas are needed.{still}"
            )
        if pairs not in pairing.STRATEGIES:  # a faulty list is refused before any work
            pairing.read_list(Path(pairs), [entry.name for entry in entries], list(skipped))
        return entries, skipped

    if folder.is_file():
        video.check_video(folder, options)
    else:
        entries, skipped = scan(folder)
    store = Store(out)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(FileLock(out / ".lock").acquire(blocking=False))
        except Timeout:
            raise InputError(
                f"Another run is writing to {out}. Wait for it, or choose another folder."
            ) from None
        wishes = wishes.with_earlier(store)
        if folder.is_file():
            video.extract_frames(folder, store.claim("frames"), options)
            entries, skipped = scan(out / "frames")
        if ray:  # the ONNX export is what travels, since an engine fits one kind of GPU only
            stack.enter_context(cluster.connected(ray))
            model = as_onnx(model).path
        matcher = stack.enter_context(Matcher(model, "cpu" if ray else backend, threads=crew.threads))
        shelf, unread = read_shelf(
            entries, store, matcher.pipeline, crew, options, matcher.export.checkpoint_sha256, keypoints
        )
        report = Report(skipped=skipped | unread, camera_height=wishes.camera_height)
        report.fixed_share = max(map(share_of, shelf.fixtures.values()), default=0.0)
        if any(entry.mask for entry in entries):
            report.without_mask = [entry.name for entry in shelf.entries if not entry.mask]
        if len(shelf.entries) < 2:
            raise InputError(f"{folder} holds fewer than two usable panoramas.\n{report.describe()}")

        survey, placement = _place(
            shelf, _worker(matcher, shelf, crew, ray, backend), pairs, neighbours, report
        )
        groups, sites = _sites(shelf, survey, placement, report), list[Site]()
        if mapping:
            sites = [making.anchored(site, wishes, matcher.pipeline.backend, crew) for site in groups]
            _write(sites, shelf, wishes, report)
        write_json(out / "report.json", stamp("report", 1) | dataclasses.asdict(report))
        if sites:
            making.make_products(sites[0], wishes, matcher.pipeline.backend, crew)
    return report
