"""Telling whether a level panorama is the right way up, by what its upper and lower halves look like."""

import numpy as np

from sccm.base.spec import Backend
from sccm.geometry import cylinder
from sccm.geometry.sphere import Array
from sccm.runtime.calls import fitted, run_all
from sccm.runtime.matching.evidence import Evidence


def upright_evidence(backend: Backend, picture: Array) -> Evidence:
    """Its halves' mean descriptors, less those that it has upside down. Turning it over only changes the signs."""
    strip = cylinder.unroll(picture, cylinder.STRIP_CELLS, 0, cylinder.STRIP_SHAPE)
    calls = [[np.ascontiguousarray(each)[None]] for each in (strip, strip[::-1, ::-1])]
    ours, turned = (outputs[0][0] for outputs in run_all(backend, "describe", calls))
    halves = (ours - turned).reshape(2, -1, ours.shape[-1]).mean(1)
    return {str(number): value for number, value in enumerate(halves.ravel().tolist())}


def upright_log_odds(backend: Backend, picture: Array) -> float:
    """Zero for a model whose descriptors are not those that this was fitted to."""
    evidence, model = upright_evidence(backend, picture), fitted(backend.spec, "upright")
    return model.log_odds(evidence) if len(evidence) == len(model.names) else 0.0
