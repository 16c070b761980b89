"""From a folder of panoramas to a COLMAP reconstruction (docs/reconstruction.md)."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from filelock import FileLock, Timeout

from sccm.base.errors import InputError
from sccm.base.files import stamp, write_json
from sccm.base.progress import printable, track
from sccm.matcher import Matcher
from sccm.models import ModelPath, as_export
from sccm.runtime.collection import catalogue, outputs, pairing, records
from sccm.runtime.collection.copies import smaller_copies
from sccm.runtime.collection.linking import Link, Linker, Record
from sccm.runtime.collection.mapping import map_database, write_database
from sccm.runtime.collection.store import Store
from sccm.runtime.pipeline import Options, Quality
from sccm.runtime.reading.panorama import Partial

Folder = str | os.PathLike[str]
SHOWN_ALIKE = 10


@dataclass
class Report:
    images: int = 0
    pairs: int = 0
    new_pairs: int = 0  # matched in this run; the rest came from the cache
    verified_pairs: int = 0
    groups: list[list[str]] = field(default_factory=list)  # the names in sparse/0, sparse/1 and so on
    mean_track_lengths: list[float] = field(default_factory=list)
    unregistered: list[str] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # files, with the reason
    without_mask: list[str] = field(default_factory=list)  # empty if no picture has one
    same_spot_pairs: int = 0  # of the verified ones

    def _advice(self) -> str:
        if not self.verified_pairs:
            all_tried = self.pairs == self.images * (self.images - 1) // 2
            return "No two of them were found to overlap. Take them closer together" + (
                "." if all_tried else ", or try --pairs all."
            )
        if self.same_spot_pairs == self.verified_pairs:
            return "Those that overlap were taken from one spot. Move the camera between them."
        return "The pairs share too few points, or are too close together for what they show."

    def describe(self) -> str:
        lines, alike = [], defaultdict[tuple[str, str], list[str]](list)
        for name in sorted(self.skipped, key=catalogue.natural):
            alike[Path(name).suffix.lower(), self.skipped[name]].append(name)
        for (_, reason), files in alike.items():  # a sidecar for each picture must not bury the rest
            lines += [f"Skipped {name}: {reason}" for name in files[:SHOWN_ALIKE]]
            if len(files) > SHOWN_ALIKE:
                lines.append(f"  and {len(files) - SHOWN_ALIKE} more like it")
        if self.without_mask:
            lines.append(
                f"{len(self.without_mask)} panoramas have no mask: {', '.join(self.without_mask[:SHOWN_ALIKE])}"
            )
        lines += [f"In no group: {name}" for name in self.unregistered]
        lines.append(
            f"{self.images} panoramas; {self.verified_pairs} of {self.pairs} pairs verified, {self.new_pairs} matched now"
        )
        for number, (names, length) in enumerate(zip(self.groups, self.mean_track_lengths, strict=True)):
            lines.append(f"sparse/{number}: {len(names)} panoramas, mean track length {length:.1f}")
        if self.unregistered and not self.groups:
            lines.append(f"No model could be built. {self._advice()}")
        return "\n".join(map(printable, lines))


def _read_images(
    matcher: Matcher,
    entries: list[catalogue.Entry],
    store: Store,
    options: Options,
    keypoints: int,
    report: Report,
) -> dict[str, str]:
    """The key of each usable picture, by name."""
    settings = f"{matcher.export.checkpoint_sha256} {options.quality} {options.full_sphere} {keypoints}"
    if options.partial or options.ignore_below is not None:  # stored keys were made without these
        settings += f" {options.partial} {options.ignore_below}"
    keys = {}
    for entry in track(entries, "Reading", len(entries)):
        key = entry.key(settings)
        if not store.has(key):
            try:
                view = matcher.pipeline.read(entry.path, entry.mask, "a", options, detail=False)
            except InputError as error:
                report.skipped[entry.name] = str(error).removeprefix(f"{entry.path}: ")
                continue
            store.write(records.pack(view, keypoints), key)
        keys[entry.name] = key
    return keys


def _drop_copies(keys: dict[str, str], store: Store, report: Report) -> None:
    names = list(keys)
    widths = [records.unpack_summary(store.read(key)).sphere_size[0] for key in keys.values()]
    found = smaller_copies(widths, lambda at: records.unpack_panorama(store.read(keys[names[at]])))
    for copy in found:
        report.skipped[names[copy]] = "a smaller copy of another panorama"
        del keys[names[copy]]


def _links(
    store: Store, keys: list[str], pairs: pairing.Pairs, report: Report
) -> Iterator[tuple[int, int, Link]]:
    for a, b in sorted(pairs):
        link = Link.unpack(store.read(keys[a], keys[b]))
        report.same_spot_pairs += link.motion is not None and link.motion.translation is None
        yield a, b, link


def _link_pairs(
    matcher: Matcher,
    missing: list[tuple[str, str]],
    store: Store,
    options: Options,
    ray: str | None,
    backend: str,
) -> None:
    jobs: Iterator[tuple[Record, Record]] = (((a, store.read(a)), (b, store.read(b))) for a, b in missing)
    if ray and missing:
        from sccm.runtime.collection.cluster import link_on_cluster

        links = link_on_cluster(ray, matcher.export, backend, options, jobs)
    else:
        linker = Linker(matcher.pipeline.backend, options)
        links = ((first[0], second[0], linker.link(first, second)) for first, second in jobs)
    for a, b, link in track(links, "Matching", len(missing)):
        store.write(link, a, b)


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
) -> Report:
    """As `sccm reconstruct`. Running it again on the same `out` redoes only what is new or changed."""
    folder, out = Path(folder), Path(out)
    options = Options(
        quality=quality, dense=False, full_sphere=full_sphere, partial=partial, ignore_below=ignore_below
    )
    if pairs not in pairing.STRATEGIES and not Path(pairs).is_file():
        raise InputError(
            f"--pairs must be one of {', '.join(pairing.STRATEGIES)}, or a file; {pairs} is neither."
        )
    if out.resolve() == folder.resolve():
        raise InputError("The output folder must differ from the folder of panoramas.")
    entries, skipped = catalogue.scan(folder, Path(masks) if masks else None)
    if len(entries) < 2:
        raise InputError(f"{folder} holds {len(entries)} pictures, and at least two panoramas are needed.")
    if pairs not in pairing.STRATEGIES:  # a faulty list is refused before any work
        pairing.read_list(Path(pairs), [entry.name for entry in entries], list(skipped))
    store, report = Store(out), Report(skipped=skipped)
    try:
        lock = FileLock(out / ".lock").acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another run is writing to {out}. Wait for it, or choose another folder.") from None

    # With a cluster the ONNX export is what travels, since an engine fits one kind of GPU only.
    with lock, Matcher(as_export(model).path, "cpu") if ray else Matcher(model, backend) as matcher:
        by_name = _read_images(matcher, entries, store, options, keypoints, report)
        _drop_copies(by_name, store, report)
        names, keys = list(by_name), list(by_name.values())
        if any(entry.mask for entry in entries):
            report.without_mask = [
                entry.name for entry in entries if entry.name in by_name and not entry.mask
            ]
        if len(names) < 2:
            raise InputError(f"{folder} holds fewer than two usable panoramas.\n{report.describe()}")
        images = [records.unpack_summary(store.read(key)) for key in keys]
        if pairs in pairing.STRATEGIES:
            chosen = pairing.choose(str(pairs), images, neighbours)
        else:
            chosen = pairing.read_list(Path(pairs), names, list(report.skipped))
        missing = [(keys[a], keys[b]) for a, b in sorted(chosen) if not store.has(keys[a], keys[b])]
        _link_pairs(matcher, missing, store, options, ray, backend)

        report.images, report.pairs, report.new_pairs = len(names), len(chosen), len(missing)
        links = _links(store, keys, chosen, report)
        report.verified_pairs = write_database(out / "database.db", names, images, links)
        if mapping:
            models = map_database(out / "database.db", images)
            report.groups = outputs.write_models(models, out)
            report.mean_track_lengths = [model.compute_mean_track_length() for model in models]
            placed = {name for group in report.groups for name in group}
            report.unregistered = [name for name in names if name not in placed]
        write_json(out / "report.json", stamp("report", 1) | dataclasses.asdict(report))
    return report
