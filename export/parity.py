"""Comparing two backends, graph by graph, on the two different panoramas of the sample pair."""

from dataclasses import dataclass

import numpy as np

from sccm import samples
from sccm.base.errors import InputError, ModelError
from sccm.base.spec import Backend
from sccm.geometry import cylinder
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, degrees_between, resize, unit
from sccm.runtime.matching import stages
from sccm.runtime.reading.reader import read_panorama

Call = tuple[str, dict[str, Array], list[Array]]


@dataclass(frozen=True)
class Limits:
    """On the median and the 90th percentile. A near tie may flip a few cells' best match either way."""

    median_degrees: float
    tail_degrees: float
    relative: float  # features and certainty


LIMITS = {"fp32": Limits(0.005, 0.05, 0.002), "fp16": Limits(0.08, 0.6, 0.04)}


def check_precision(precision: str) -> None:
    if precision not in LIMITS:
        raise InputError(f"The precision must be fp32 or fp16, not {precision!r}.")


class Recorder:
    """A backend that notes what passes through it."""

    def __init__(self, backend: Backend) -> None:
        self._backend, self.calls = backend, list[Call]()
        self.name, self.device, self.spec = backend.name, backend.device, backend.spec

    def run(self, graph: str, inputs: dict[str, Array]) -> list[Array]:
        outputs = self._backend.run(graph, inputs)
        self.calls.append((graph, inputs, outputs))
        return outputs

    def close(self) -> None:
        self._backend.close()


def record(reference: Backend) -> list[Call]:
    """Each graph's inputs and outputs on the sample pair; a guided model is also run with an epipole."""
    recorder, spec = Recorder(reference), reference.spec
    a, b = (read_panorama(path, rows=spec.picture_rows).pixels for path in (samples.A, samples.B))
    features = stages.encode(recorder, a)
    warp = stages.match(recorder, features, stages.encode(recorder, b))[0]
    truth = samples.true_motion()
    if spec.guided:
        turned = stages.encode(recorder, b, truth.rotation.T)
        stages.match(recorder, features, turned, truth.rotation.T @ truth.translation)
    for rows in spec.align_rows:
        warp = stages.align(
            recorder, a, b, warp, rows, motion=Motion(truth.rotation, unit(truth.translation))
        )
    if spec.layout_rows:
        recorder.run("layout", {"image": resize(a, spec.layout_rows)[None]})
        recorder.run(
            "describe", {"strip": cylinder.unroll(a, cylinder.STRIP_CELLS, 0, cylinder.STRIP_SHAPE)[None]}
        )
    return recorder.calls


def _degrees(graph: str, expected: Array, found: Array) -> Array:
    if graph == "match":
        return degrees_between(expected.astype(float), found.astype(float))
    return np.asarray(np.linalg.norm(expected - found, axis=-1) * 180 / int(graph.removeprefix("align")))


def compare(calls: list[Call], candidate: Backend, precision: str, what: str) -> dict[str, float]:
    """The worst differences. Raises if one is past its limit, or if an output is not finite."""
    limits = LIMITS[precision]
    worst = dict.fromkeys(vars(limits), 0.0)
    for graph, inputs, expected in calls:
        found = candidate.run(graph, inputs)
        if [output.shape for output in found] != [output.shape for output in expected]:
            raise ModelError(f"{what}: the {graph} graph's outputs have other shapes than the reference's.")
        if not all(np.isfinite(output).all() for output in (*found, *expected)):
            raise ModelError(
                f"{what}: the {graph} graph gives non-finite values. Check the weights, or use fp32."
            )
        measured = {}
        if graph in ("encode", "layout", "describe"):
            measured["relative"] = max(
                np.std(x - y) / (np.std(x) + 1e-9) + abs(np.mean(x - y))
                for x, y in zip(expected, found, strict=True)
            )
        else:
            median, tail = np.quantile(_degrees(graph, expected[0], found[0]), [0.5, 0.9])
            measured = {
                "median_degrees": median,
                "tail_degrees": tail,
                "relative": np.abs(expected[1] - found[1]).mean(),
            }
        for name, value in measured.items():
            if value > getattr(limits, name):
                raise ModelError(
                    f"{what}: the {graph} graph strays from the reference ({name} {value:.3g}, "
                    f"limit {getattr(limits, name)}), so it is refused."
                    + " Use fp32."
                    * (precision != "fp32")
                )
            worst[name] = max(worst[name], float(value))
    return worst
