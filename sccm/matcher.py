"""The library's front door."""

from typing import Any, Self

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
        precision: str = "fp32",
    ) -> None:
        self.export, running = open_model(model, backend, threads, precision)
        self.pipeline = Pipeline(running)

    @property
    def info(self) -> dict[str, str]:
        """The model, and the backend and device really in use."""
        backend = self.pipeline.backend
        return {
            "model": backend.spec.preset,
            "model_sha256": self.export.checkpoint_sha256,
            "precision": self.export.precision,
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
        )
        return self.pipeline.match((a, b), (mask_a, mask_b), options, points_a)

    def close(self) -> None:
        self.pipeline.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
