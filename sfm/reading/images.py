"""A folder's usable pictures, each decoded once into the cache."""

from dataclasses import dataclass

from sccm.base.errors import InputError
from sccm.runtime.options import Options
from sccm.runtime.pipeline import Pipeline
from sccm.runtime.reading.panorama import Panorama
from sccm.sfm.pairing.pair_matching import PackedFeatures
from sccm.sfm.reading.duplicates import smaller_copies
from sccm.sfm.reading.ego_masks import EgoMasks, find_ego_masks, steadied
from sccm.sfm.reading.features import Features, pack, unpack_features, unpack_panorama
from sccm.sfm.reading.image_files import ImageFile
from sccm.sfm.workers import WorkerPool
from sccm.sfm.workspace import Workspace, digest


@dataclass(frozen=True)
class ImageSet:
    """A view is a number in these lists."""

    workspace: Workspace
    options: Options
    files: list[ImageFile]
    keys: list[str]
    features: list[Features]
    ego_masks: EgoMasks

    @property
    def names(self) -> list[str]:
        return [file.name for file in self.files]

    def packed(self, view: int) -> PackedFeatures:
        return self.keys[view], self.workspace.read(self.keys[view])

    def panorama(self, view: int, detail: bool = False) -> Panorama:
        """The working copy, without what is masked or fixed to the camera."""
        panorama = unpack_panorama(self.workspace.read(self.keys[view]), detail)
        fixed = self.ego_masks.get(self.features[view].sphere_size)
        return panorama if fixed is None else panorama.without(fixed)


def image_key(file: ImageFile, options: Options, model: str, keypoints: int) -> str:
    """Of all that makes a picture's features. `model` tells the weights, and how exactly they are run."""
    reading = (
        options.quality,
        options.full_sphere,
        options.partial,
        options.ignore_below and float(options.ignore_below),
    )
    return digest(file.sha256, file.mask_sha256, model, reading, int(keypoints))


def read_images(
    files: list[ImageFile],
    workspace: Workspace,
    pipeline: Pipeline,
    pool: WorkerPool,
    options: Options,
    model: str,
    keypoints: int,
) -> tuple[ImageSet, dict[str, str]]:
    """Also returns the pictures that were left out, with the reason."""
    by_key, skipped = dict[str, ImageFile](), {}
    for file in files:
        first = by_key.setdefault(image_key(file, options, model, keypoints), file)
        if first is not file:
            skipped[file.name] = f"the same file as {first.name}"

    def features_of(key: str) -> Features | None:
        if not workspace.has(key):
            file = by_key[key]
            try:
                view = pipeline.read(file.path, file.mask, "a", options)
            except InputError as error:
                skipped[file.name] = str(error).removeprefix(f"{file.path}: ")
                return None
            workspace.write(pack(view, keypoints), key)
        return unpack_features(workspace.read(key))

    read = list(pool.track(pool.map(features_of, by_key), "Reading", len(by_key)))
    found = {key: features for key, features in zip(by_key, read, strict=True) if features}
    keys = list(found)

    def panorama_of(view: int) -> Panorama:
        return unpack_panorama(workspace.read(keys[view]))

    copies = smaller_copies([found[key].sphere_size[0] for key in keys], panorama_of)
    skipped |= {by_key[keys[view]].name: "a smaller copy of another panorama" for view in copies}
    keys = [key for view, key in enumerate(keys) if view not in copies]
    ego_masks = find_ego_masks([found[key].sphere_size for key in keys], panorama_of)
    ego_masks = {size: steadied(workspace, size, cells) for size, cells in ego_masks.items()}
    return ImageSet(
        workspace, options, [by_key[key] for key in keys], keys, [found[key] for key in keys], ego_masks
    ), skipped
