"""A folder's usable pictures, each decoded once into the cache."""

from dataclasses import dataclass

from sccm.base.errors import InputError
from sccm.base.progress import track
from sccm.runtime.collection import records
from sccm.runtime.collection.catalogue import Entry
from sccm.runtime.collection.copies import smaller_copies
from sccm.runtime.collection.crew import Crew
from sccm.runtime.collection.linking import Record
from sccm.runtime.collection.rigs import Fixtures, find_fixtures
from sccm.runtime.collection.store import Store
from sccm.runtime.options import Options
from sccm.runtime.pipeline import Pipeline
from sccm.runtime.reading.panorama import Panorama


@dataclass(frozen=True)
class Shelf:
    """A view is a number in these lists."""

    store: Store
    options: Options
    entries: list[Entry]
    keys: list[str]
    images: list[records.Summary]
    fixtures: Fixtures

    @property
    def names(self) -> list[str]:
        return [entry.name for entry in self.entries]

    def record(self, view: int) -> Record:
        return self.keys[view], self.store.read(self.keys[view])

    def panorama(self, view: int) -> Panorama:
        """The working copy, without what is masked or fixed to the camera."""
        panorama = records.unpack_panorama(self.store.read(self.keys[view]))
        fixed = self.fixtures.get(self.images[view].sphere_size)
        return panorama if fixed is None else panorama.without(fixed)


def read_shelf(
    entries: list[Entry],
    store: Store,
    pipeline: Pipeline,
    crew: Crew,
    options: Options,
    model: str,
    keypoints: int,
) -> tuple[Shelf, dict[str, str]]:
    """Also returns the pictures that were left out, with the reason. `model` is its hash."""
    settings = f"{model} {options.quality} {options.full_sphere} {keypoints}"
    if options.partial or options.ignore_below is not None:  # stored keys were made without these
        settings += f" {options.partial} {options.ignore_below}"
    skipped = {}

    def stored(entry: Entry) -> str | None:
        if not store.has(key := entry.key(settings)):
            try:
                view = pipeline.read(entry.path, entry.mask, "a", options)
            except InputError as error:
                skipped[entry.name] = str(error).removeprefix(f"{entry.path}: ")
                return None
            store.write(records.pack(view, keypoints), key)
        return key

    keys = track(crew.map(stored, entries), "Reading", len(entries))
    rows = [
        (entry, key, records.unpack_summary(store.read(key)))
        for entry, key in zip(entries, keys, strict=True)
        if key
    ]

    def panorama_of(at: int) -> Panorama:
        return records.unpack_panorama(store.read(rows[at][1]))

    copies = smaller_copies([image.sphere_size[0] for _, _, image in rows], panorama_of)
    skipped |= {rows[at][0].name: "a smaller copy of another panorama" for at in copies}
    rows = [row for at, row in enumerate(rows) if at not in copies]
    images = [image for _, _, image in rows]
    fixtures = find_fixtures([image.sphere_size for image in images], panorama_of)
    return Shelf(
        store, options, [row[0] for row in rows], [row[1] for row in rows], images, fixtures
    ), skipped
