"""What the pipeline must know about a model, in whichever form it runs."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sccm.geometry.guide import CHANNELS
from sccm.geometry.sphere import Array

ALIGN_MARGIN = 32  # pixels by which the aligner's pictures continue across the seam


@dataclass(frozen=True)
class ModelSpec:
    preset: str
    rows: int  # of the encoder's input
    features: int  # how many tensors the encoder returns
    guided: bool  # matching takes an epipole, and answers in both directions
    align_rows: tuple[int, ...]  # the resolutions of the aligner graphs
    guided_align: bool = False  # they take a guide, which those of export format 1 do not
    layout_rows: int = 0  # of the layout graph's input; 0 for a model without the graphs for single panoramas

    @property
    def graphs(self) -> list[str]:
        single = ("layout", "describe") if self.layout_rows else ()
        return ["encode", "match", *(f"align{rows}" for rows in self.align_rows), *single]

    def outputs(self, graph: str) -> list[str]:
        if graph == "encode":
            return [f"feature{index}" for index in range(self.features)]
        if graph in ("layout", "describe"):
            return ["log_depth", "columns"] if graph == "layout" else ["descriptors"]
        return ["rays" if graph == "match" else "flow", "certainty"]

    def completed(self, graph: str, inputs: dict[str, Array]) -> dict[str, Array]:
        """The inputs, with an empty guide for an aligner that was given none."""
        if not (self.guided_align and graph.startswith("align")) or "guide" in inputs:
            return inputs
        return inputs | {"guide": np.zeros((*inputs["prior"].shape[:3], CHANNELS), np.float32)}

    @property
    def picture_rows(self) -> int:
        return max((self.rows, *self.align_rows))


class Backend(Protocol):
    """Runs a model's graphs. Any thread may call it."""

    name: str
    device: str
    spec: ModelSpec

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        """The graph's outputs in order, as fresh arrays."""

    def close(self) -> None: ...
