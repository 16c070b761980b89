"""Telling whether a level panorama is the right way up, by what its upper and lower halves look like."""

import functools
from pathlib import Path

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry import cylinder
from sccm.geometry.sphere import Array
from sccm.runtime.matching.confidence import ConfidenceModel
from sccm.runtime.matching.evidence import Evidence

UPRIGHT_MODEL = Path(__file__).with_name("upright.json")


def upright_evidence(backend: Backend, picture: Array) -> Evidence:
    """Its halves' mean descriptors, less those that it has upside down. Turning it over only changes the signs."""
    strip = cylinder.unroll(picture, cylinder.STRIP_CELLS, 0, cylinder.STRIP_SHAPE)
    ours, turned = (
        backend.run("describe", {"strip": np.ascontiguousarray(each)[None]})[0][0]
        for each in (strip, strip[::-1, ::-1])
    )
    halves = (ours - turned).reshape(2, -1, ours.shape[-1]).mean(1)
    return {str(number): value for number, value in enumerate(halves.ravel().tolist())}


@functools.cache
def _model() -> ConfidenceModel:
    return ConfidenceModel.read(UPRIGHT_MODEL)


def upright_log_odds(backend: Backend, picture: Array) -> float:
    """Zero for a model whose descriptors are not those that this was fitted to."""
    evidence = upright_evidence(backend, picture)
    return _model().log_odds(evidence) if len(evidence) == len(_model().names) else 0.0
