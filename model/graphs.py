"""A network as the tensor-in, tensor-out graphs that are exported and served (docs/graphs.md)."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from sccm.base.spec import (
    ALIGN_MARGIN,
    PAIR,
    PROPOSING,
    SHARP_START_STRIDE,
    START_STRIDE,
    ModelSpec,
    has_weights,
    kind_of,
)
from sccm.geometry.sphere import Array
from sccm.model.chart import sides
from sccm.model.compact.aligner import Aligner, Canvas
from sccm.model.compact.network import CompactNetwork
from sccm.model.config import CompactConfig, MediumConfig
from sccm.model.interface import Network
from sccm.model.medium.proposer import Proposer
from sccm.model.shipped import MEDIUM, shipped_fitted
from sccm.model.stages.aligning import TileAlignment, WholeAlignment
from sccm.model.stages.coarse import EncodeThroughLens, MatchAndAlign
from sccm.model.stages.pair import DenseMatcher, GuidedPair, Pair
from sccm.model.stages.patches import SharpenMatches
from sccm.model.stages.stereo import RematchPoints, RematchWarp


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
        # In the other order, TensorRT for RTX cannot build it with a free batch.
        return found.flow, found.certainty.sigmoid()[..., 0]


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


class _Embed(nn.Module):
    def __init__(self, proposer: Proposer) -> None:
        super().__init__()
        self.proposer = proposer

    def forward(self, image: Tensor) -> tuple[Tensor]:
        return (self.proposer.embed(image.float()).float(),)


class _Propose(nn.Module):
    def __init__(self, proposer: Proposer) -> None:
        super().__init__()
        self.proposer = proposer

    def forward(self, a: Tensor, b: Tensor) -> tuple[Tensor, ...]:
        found, grid = self.proposer(torch.cat([a, b])), (self.proposer.rows, -1)
        rays, certainty = (sides(part.unflatten(1, grid)) for part in (found.warp, found.certainty.sigmoid()))
        baseline = (torch.add(*sides(found.log_baseline)) / 2).exp()
        cameras = torch.stack(sides(found.direction), 1)
        return rays[0], certainty[0], rays[1], certainty[1], cameras, baseline[:, None], found.trust[:, None]


def spec_of(network: Network) -> ModelSpec:
    config, compact = network.config, isinstance(network.config, CompactConfig)
    align_rows = (config.rows, 2 * config.rows) if compact else ()
    layout_rows = config.layout.rows if isinstance(config, CompactConfig) and config.layout else 0
    proposes = isinstance(config, MediumConfig)
    parts = shipped_fitted() | (shipped_fitted(MEDIUM) if proposes else {}) | network.fitted
    return ModelSpec(
        config.preset,
        config.rows,
        network.feature_count,
        compact,
        align_rows,
        compact,
        layout_rows,
        True,
        parts,
        proposes,
    )


def parts_of(spec: ModelSpec, graph: str) -> list[str]:
    """The graphs that it is made of."""
    kind, rows = kind_of(graph), spec.rows
    guided = [
        "encode",
        "coarse",
        f"refine{spec.picture_rows}",
        *[*PROPOSING, f"refine{rows}"] * spec.proposes,
    ]
    return {
        PAIR: guided if spec.align_rows else ["encode", "match"],
        "refine": [graph.replace("refine", "align")],
        "view": ["encode"],
        "coarse": ["match", f"refine{rows}"],
        "tile": [f"align{rows}"],
    }.get(kind, [])


def module_of(network: Any, graph: str, parts: Mapping[str, nn.Module]) -> nn.Module:
    """`parts` has a module for each of `parts_of`, in that order."""
    spec, kind = spec_of(network), kind_of(graph)
    rows = int(graph.removeprefix(kind) or spec.rows)
    stride = START_STRIDE if rows == spec.rows else SHARP_START_STRIDE
    builders: dict[str, Callable[..., nn.Module]] = {
        "encode": lambda: _Encode(network),
        "match": lambda: _Match(network),
        "align": lambda: _Align(network.aligner, rows),
        "layout": lambda: _Layout(network),
        "describe": lambda: _Describe(network),
        "embed": lambda: _Embed(network.proposer),
        "propose": lambda: _Propose(network.proposer),
        "refine": lambda align: WholeAlignment(align, rows, stride),
        "view": lambda encode: EncodeThroughLens(encode, rows),
        "coarse": lambda match, refine: MatchAndAlign(match, refine, rows),
        "tile": lambda align: TileAlignment(align, rows),
        "lines": lambda: RematchWarp(rows),
        "points": RematchPoints,
        "patches": SharpenMatches,
        PAIR: lambda *_: (GuidedPair if spec.align_rows else Pair)(parts, spec.picture_rows),
    }
    return builders[kind](*parts.values())


def graphs_of(network: Network) -> dict[str, Graph]:
    spec, graphs = spec_of(network), dict[str, Graph]()
    for name in (*spec.graphs, PAIR):
        parts = {part: graphs[part].module for part in parts_of(spec, name)}
        graphs[name] = Graph(module_of(network, name, parts), spec.inputs(name), spec.outputs(name))
    return graphs


def dense_matcher(network: Network) -> DenseMatcher:
    return DenseMatcher(cast(Pair, graphs_of(network)[PAIR].module)).train(network.training)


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
            torch.autocast(self.device, self._autocast)
            if self._autocast and has_weights(graph)
            else contextlib.nullcontext()
        )
        with torch.no_grad(), precision:
            outputs = module(*(torch.tensor(inputs[name], device=self._device) for name in names))
        return [(it.float() if it.is_floating_point() else it).contiguous().cpu().numpy() for it in outputs]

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
