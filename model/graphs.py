"""A network as the few tensor-in, tensor-out graphs that are exported and served (docs/deployment.md)."""

import contextlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sccm.base.spec import ALIGN_MARGIN, ModelSpec
from sccm.geometry.sphere import Array
from sccm.model.compact.aligner import Aligner, Canvas
from sccm.model.compact.network import CompactNetwork
from sccm.model.config import CompactConfig
from sccm.model.interface import Network


class Graph(NamedTuple):
    module: nn.Module
    inputs: list[str]
    outputs: list[str]


class _Encode(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: Tensor) -> tuple[Tensor, ...]:
        return tuple(feature.float() for feature in self.network.encode(image.float()))


class _Match(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        count = self.network.feature_count
        features = tuple(
            torch.cat(pair) for pair in zip(inputs[:count], inputs[count : 2 * count], strict=True)
        )
        return self.network.match(features, *inputs[2 * count :])


class _Align(nn.Module):
    def __init__(self, aligner: Aligner, rows: int) -> None:
        super().__init__()
        self.aligner, self.canvas = aligner, Canvas(rows, 2 * (rows + ALIGN_MARGIN))

    def forward(self, a: Tensor, laid_over: Tensor, prior: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
        found = self.aligner(self.canvas, a.float(), laid_over.float(), prior, guide)
        return found.flow, found.certainty[..., 0].sigmoid()


class _Layout(nn.Module):
    def __init__(self, network: CompactNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, image: Tensor) -> tuple[Tensor, Tensor]:
        maps = self.network.lay_out(image.float())
        return maps.depth, maps.columns


class _Describe(nn.Module):
    def __init__(self, network: CompactNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, strip: Tensor) -> tuple[Tensor]:
        return (self.network.describe_strip(strip.float()),)


def spec_of(network: Network) -> ModelSpec:
    config, compact = network.config, isinstance(network.config, CompactConfig)
    align_rows = (config.rows, 2 * config.rows) if compact else ()
    layout_rows = config.layout.rows if isinstance(config, CompactConfig) and config.layout else 0
    return ModelSpec(
        config.preset, config.rows, network.feature_count, compact, align_rows, compact, layout_rows
    )


def graphs_of(network: Network) -> dict[str, Graph]:
    spec = spec_of(network)
    sides = [f"{side}{index}" for side in "ab" for index in range(spec.features)]
    graphs = {
        "encode": Graph(_Encode(network), ["image"], spec.outputs("encode")),
        "match": Graph(_Match(network), sides + ["epipole"] * spec.guided, spec.outputs("match")),
    }
    for rows in spec.align_rows:
        assert isinstance(network.aligner, Aligner)
        graphs[f"align{rows}"] = Graph(
            _Align(network.aligner, rows), ["a", "laid_over", "prior", "guide"], spec.outputs(f"align{rows}")
        )
    if spec.layout_rows:
        assert isinstance(network, CompactNetwork)
        graphs["layout"] = Graph(_Layout(network), ["image"], spec.outputs("layout"))
        graphs["describe"] = Graph(_Describe(network), ["strip"], spec.outputs("describe"))
    return graphs


class EagerBackend:
    """Runs the graphs in PyTorch: the reference for exports, and how checkpoints are evaluated."""

    name = "torch"

    def __init__(self, network: Network, autocast: torch.dtype | None = None) -> None:
        self._device, self._autocast = next(network.parameters()).device, autocast
        self.device, self.spec, self.network = self._device.type, spec_of(network), network
        self._graphs = graphs_of(network)
        for graph in self._graphs.values():
            graph.module.to(self._device)

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        module, names, _ = self._graphs[graph]
        inputs = self.spec.completed(graph, inputs)
        precision = (
            torch.autocast(self.device, self._autocast) if self._autocast else contextlib.nullcontext()
        )
        with torch.no_grad(), precision:
            outputs = module(*(torch.tensor(inputs[name], device=self._device) for name in names))
        return [output.float().contiguous().cpu().numpy() for output in outputs]

    def warps_by_stage(self, a: list[Array], b: list[Array]) -> dict[str, Array]:
        features = tuple(
            torch.tensor(np.concatenate(pair), device=self._device) for pair in zip(a, b, strict=True)
        )
        with torch.no_grad():
            return {
                name: rays[0].contiguous().cpu().numpy()
                for name, rays in self.network.warps_by_stage(features).items()
            }

    def close(self) -> None:
        self._graphs.clear()
