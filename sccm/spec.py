"""What the pipeline must know about a model, in whichever form it runs."""

from dataclasses import dataclass
from typing import Protocol

from sccm.geometry.sphere import Array

ALIGN_MARGIN = 32  # pixels by which the aligner's pictures continue across the seam


@dataclass(frozen=True)
class ModelSpec:
    preset: str
    rows: int  # of the encoder's input
    features: int  # how many tensors the encoder returns
    guided: bool  # matching takes an epipole, and answers in both directions
    align_rows: tuple[int, ...]  # the resolutions of the aligner graphs

    @property
    def graphs(self) -> list[str]:
        return ["encode", "match", *(f"align{rows}" for rows in self.align_rows)]

    def outputs(self, graph: str) -> list[str]:
        if graph == "encode":
            return [f"feature{index}" for index in range(self.features)]
        return ["rays" if graph == "match" else "flow", "certainty"]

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
