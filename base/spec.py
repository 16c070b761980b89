"""What the pipeline must know about a model, in whichever form it runs. docs/graphs.md describes each tensor."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np

from sccm.base.arrays import Array
from sccm.base.fitted import ConfidenceModel, Fitted

ALIGN_MARGIN = 32  # pixels by which the aligner's pictures continue across the seam
START_STRIDE = 8  # the aligner starts from a warp this smooth, so that B is laid over A without tears
SHARP_START_STRIDE = 4  # its finer pass starts from its own result, whose edges are worth keeping
GUIDE_CHANNELS = 7
HOLD_DEGREES = 1.5  # a tile's start is moved onto its epipolar line if it is about this near
CYCLE_DEGREES = 5.0  # a coarse match whose way back misses by this much loses half its certainty
# For each graph that slides patches, the most rows of the grey pictures that it takes, in rising size.
PATCH_ROWS = {"patches1": (1200,), "patches2": (1024, 2048)}
PROPOSING = ("embed", "propose")  # the graphs that the medium preset adds
PATCH_POINTS, LINE_POINTS = 1600, 500  # in one call
BATCH, PAIR = "N", "pair"  # the free first axis of every tensor; the graph that is a whole matcher

_POSE, _WARP = "rotation translation", "rays certainty"
# A graph's inputs and outputs, by its name without digits. A star stands for each of the encoder's features.
_TENSORS = {
    "encode": ("image", "feature*"),
    "match": ("a* b* epipole", _WARP),
    "align": ("a laid_over prior guide", "flow certainty"),
    "layout": ("image", "log_depth columns"),
    "describe": ("strip", "descriptors"),
    "embed": ("image", "feature"),
    "propose": ("a b", "there_rays there_certainty back_rays back_certainty camera_rays baseline trust"),
    "view": ("picture lens", "shown feature*"),
    "coarse": ("a b a* b* epipole", f"there_rays there_certainty back_rays back_certainty {_WARP}"),
    "refine": ("a b start_rays start_certainty", _WARP),
    "tile": (f"a b start_rays start_certainty tile {_POSE}", _WARP),
    "lines": (f"grey_a grey_b start_rays start_certainty wanted {_POSE}", _WARP),
    "points": (f"grey_a grey_b rays_a start_rays start_certainty {_POSE}", _WARP),
    "patches": ("rays_a start_rays slopes rows", "rays found"),
    PAIR: ("image_a image_b", "warp certainty"),
}


def kind_of(graph: str) -> str:
    return graph.rstrip("0123456789")


def has_weights(graph: str) -> bool:
    """The other graphs multiply coordinates, so they stay in fp32 throughout."""
    return kind_of(graph) not in ("lines", "points", "patches")


@dataclass(frozen=True)
class ModelSpec:
    preset: str
    rows: int  # of the encoder's input
    features: int  # how many tensors the encoder returns
    guided: bool  # matching takes an epipole, and answers in both directions
    align_rows: tuple[int, ...]  # the resolutions of the aligner graphs
    guided_align: bool = False  # they take a guide, which those of export format 1 do not
    layout_rows: int = 0  # of the layout graph's input; 0 for a model without the graphs for single panoramas
    resampling: bool = False  # there are graphs that do their own resampling, as from export format 4 on
    fitted: Fitted = field(default_factory=dict, repr=False, hash=False)
    proposes: bool = False  # the first pass is the medium preset's

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "ModelSpec":
        return dataclasses.replace(ModelSpec(**stored), align_rows=tuple(stored["align_rows"]))

    @functools.cached_property
    def graphs(self) -> list[str]:
        """Those that the pipeline may run, each after the ones that it is made of. An export has `PAIR` too."""
        names = ["encode", "match", *(f"align{rows}" for rows in self.align_rows)]
        if self.layout_rows:
            names += ["layout", "describe"]
        if self.resampling and self.align_rows:
            names += [
                *(f"refine{rows}" for rows in self.align_rows),
                "view",
                "coarse",
                "tile",
                "lines",
                "points",
            ]
        return names + list(PATCH_ROWS) * self.resampling + list(PROPOSING) * self.proposes

    @functools.cached_property
    def models(self) -> dict[str, ConfidenceModel]:
        return {part: ConfidenceModel.from_json(stored) for part, stored in self.fitted.items()}

    def _names(self, listed: str) -> list[str]:
        return [
            each
            for name in listed.split()
            for each in ([f"{name[:-1]}{at}" for at in range(self.features)] if "*" in name else [name])
            if {"epipole": self.guided, "guide": self.guided_align}.get(each, True)
        ]

    def inputs(self, graph: str) -> list[str]:
        greys = [f"grey_{side}{level}" for level in range(len(PATCH_ROWS.get(graph, ()))) for side in "ab"]
        return self._names(_TENSORS[kind_of(graph)][0]) + greys

    def outputs(self, graph: str) -> list[str]:
        return self._names(_TENSORS[kind_of(graph)][1])

    def completed(self, graph: str, inputs: dict[str, Array]) -> dict[str, Array]:
        """The inputs, with an empty guide for an aligner that was given none."""
        if not (self.guided_align and graph.startswith("align")) or "guide" in inputs:
            return inputs
        return inputs | {"guide": np.zeros((*inputs["prior"].shape[:3], GUIDE_CHANNELS), np.float32)}

    def largest_batch(self, graph: str) -> int:
        """What an engine is built for. The paper's model fills a GPU with one pair, and early exports take no more."""
        is_single = not self.resampling or (not self.guided and has_weights(graph))
        return 1 if is_single else 4 if graph in (PAIR, *PROPOSING) else 8

    @property
    def picture_rows(self) -> int:
        return max((self.rows, *self.align_rows))


Graphs = Callable[[ModelSpec], list[str]]  # chooses some of a model's graphs


class Backend(Protocol):
    """Runs a model's graphs. Any thread may call it."""

    name: str
    device: str
    spec: ModelSpec

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        """The graph's outputs in order, as fresh arrays."""

    def close(self) -> None: ...


Kept = Any  # an array, or a backend's handle of one on its device. `np.asarray` fetches it.
Call = dict[str, Kept]  # a graph's inputs, each a batch of one


@runtime_checkable
class Batching(Protocol):
    """A backend that takes many calls at once, and keeps values on its device."""

    def run_all(self, graph: str, calls: Sequence[Call]) -> list[list[Kept]]:
        """Each call's outputs. The encoder's features stay on the device."""

    def keep(self, values: Array) -> Kept:
        """They stay on the device for as long as the handle lives."""
