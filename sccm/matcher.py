"""The library's front door."""

from collections.abc import Iterable, Iterator
from typing import Any, Self

from sccm.backends.exports import Export
from sccm.base.spec import Backend
from sccm.models import ModelPath, open_model
from sccm.runtime.pipeline import Options, Pipeline, Quality
from sccm.runtime.reading.decoding import Source
from sccm.runtime.reading.panorama import Partial
from sccm.runtime.writing.result import MatchResult


class Matcher:
    """Matches pairs of equirectangular panoramas. Make one and reuse it; threads may share it.

    `model` is a checkpoint, an `.onnx` export or an `.engine`; by default, the shipped model.
    `backend` is `auto`, `tensorrt`, `cuda`, `openvino` or `cpu`.
    """

    def __init__(
        self,
        model: ModelPath = None,
        backend: str = "auto",
        *,
        threads: int | None = None,
        precision: str = "auto",
    ) -> None:
        self.export, running = open_model(model, backend, threads, precision)
        self.pipeline = Pipeline(running, self.export.checkpoint_sha256)

    @classmethod
    def around(cls, export: Export, backend: Backend) -> Self:
        """For a model that is open already."""
        matcher = cls.__new__(cls)
        matcher.export, matcher.pipeline = export, Pipeline(backend, export.checkpoint_sha256)
        return matcher

    @property
    def info(self) -> dict[str, str]:
        """The model, and the precision, backend and device really in use."""
        backend = self.pipeline.backend
        return {
            "model": backend.spec.preset,
            "model_sha256": self.export.checkpoint_sha256,
            "precision": getattr(backend, "precision", self.export.precision),
            "backend": backend.name,
            "device": backend.device,
        }

    def match(
        self,
        a: Source,
        b: Source,
        *,
        mask_a: Source | None = None,
        mask_b: Source | None = None,
        num_matches: int = 2000,
        seed: int = 0,
        quality: Quality = "standard",
        dense: bool = True,
        full_sphere: bool = False,
        symmetric: bool = False,
        points_a: Any = None,
        partial: Partial | None = None,
        ignore_below: float | None = None,
        photo_a: bool = False,
        photo_b: bool = False,
        fov_a: float | None = None,
        fov_b: float | None = None,
        warp_rows: int | None = None,
    ) -> MatchResult:
        """Pictures and masks are paths, bytes, open files, PIL images or RGB arrays. See docs/api.md.

        `points_a` is (M, 2) pixels of A to find in B. `symmetric` adds the warp from B to A.
        `partial` places a full circle that lacks its sky or ground. `ignore_below` is in degrees under the horizon.
        `photo_a` says that A is an ordinary photograph, and `fov_a` gives the degrees across its width.
        """
        options = Options(
            num_matches,
            seed,
            quality,
            dense,
            full_sphere,
            symmetric,
            partial,
            ignore_below,
            photo_a,
            photo_b,
            fov_a,
            fov_b,
            warp_rows,
        )
        return self.pipeline.match((a, b), (mask_a, mask_b), options, points_a)

    def match_many(
        self,
        a: Source,
        others: Iterable[Source],
        *,
        mask_a: Source | None = None,
        mask_b: Source | None = None,
        points_a: Any = None,
        **options: Any,
    ) -> Iterator[MatchResult]:
        """A against each of the others, in order, with the options of `match`. A is read and encoded once."""
        return self.pipeline.match_many(a, others, (mask_a, mask_b), Options(**options), points_a)

    def match_pairs(self, pairs: Iterable[tuple[Source, Source]], **options: Any) -> Iterator[MatchResult]:
        """Each pair in order, with the options of `match`."""
        return self.pipeline.in_order(lambda pair: self.match(*pair, **options), pairs)

    def close(self) -> None:
        self.pipeline.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
