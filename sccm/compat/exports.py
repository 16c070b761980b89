"""Exports of formats 1 to 3 hold no fitted models. The graphs that they lack are run by `sccm.runtime.host`."""

import functools
from pathlib import Path

from sccm.base.fitted import ConfidenceModel, Part

FITTED = Path(__file__).with_name("fitted")


@functools.cache
def fitted(part: Part) -> ConfidenceModel:
    """As the releases that wrote those exports shipped it."""
    return ConfidenceModel.read(FITTED / f"{part}.json")
