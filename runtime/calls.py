"""Calling a model's graphs, and its fitted parts, on any backend."""

import importlib
from collections.abc import Sequence

import numpy as np

from sccm.base.fitted import ConfidenceModel, Part
from sccm.base.parallel import map_for
from sccm.base.spec import Backend, Call, Kept, ModelSpec, kind_of
from sccm.geometry.sphere import Array
from sccm.runtime.host.graphs import FORMS, run_on_host


def run_named(backend: Backend, graph: str, calls: Sequence[Call]) -> list[list[Kept]]:
    """As one batch on a GPU, and side by side on a CPU."""
    if hasattr(backend, "run_all"):
        return list(backend.run_all(graph, calls))
    return list(map_for(backend)(lambda call: backend.run(graph, call), calls))


def run_all(backend: Backend, graph: str, calls: Sequence[Sequence[Kept]]) -> list[list[Kept]]:
    """Each call lists the inputs in order, as batches of one."""
    named = [dict(zip(backend.spec.inputs(graph), call, strict=True)) for call in calls]
    if kind_of(graph) in FORMS and (
        getattr(backend, "resamples_slowly", False) or not backend.spec.resampling
    ):
        return list(map_for(backend)(lambda call: run_on_host(backend, graph, call), named))
    return run_named(backend, graph, named) if named else []


def keep(backend: Backend, values: Array) -> Kept:
    """As a batch of one, which many calls will use."""
    return getattr(backend, "keep", np.asarray)(np.ascontiguousarray(values)[None])


def fitted(spec: ModelSpec | None, part: Part) -> ConfidenceModel:
    """The adapter for earlier exports is imported by name, so that nothing else here depends on it."""
    model = spec and spec.models.get(part)
    return model or importlib.import_module("sccm.compat.exports").fitted(part)
