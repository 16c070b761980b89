"""Comparing two backends, graph by graph, on the two different panoramas of the sample pair."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from sccm import samples
from sccm.base.errors import InputError, ModelError
from sccm.base.spec import ALIGN_MARGIN, LINE_POINTS, PAIR, PATCH_ROWS, START_STRIDE, Backend
from sccm.geometry import cylinder
from sccm.geometry.pose import Motion
from sccm.geometry.sphere import Array, degrees_between, quick_look, ray_grid, resize, to_rays, unit
from sccm.geometry.warp import Warp
from sccm.runtime.matching import stages
from sccm.runtime.matching.coarse_pass import run_coarse_pass
from sccm.runtime.matching.refining import merged, sharpened
from sccm.runtime.matching.sampling import Matches
from sccm.runtime.matching.search import guided_pass
from sccm.runtime.matching.views import View
from sccm.runtime.reading.reader import read_panorama
from sccm.runtime.timing import Stopwatch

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


def record(reference: Backend, graphs: Collection[str] | None = None) -> list[Call]:
    """Each graph's inputs and outputs on the sample pair. By default, of all those that the pipeline may run."""
    recorder, spec, truth = Recorder(reference), reference.spec, samples.true_motion()
    wanted, motion = graphs or spec.graphs, Motion(truth.rotation, unit(truth.translation))
    a, b = (View(recorder, read_panorama(path, rows=spec.picture_rows)) for path in (samples.A, samples.B))
    features, theirs = (stages.encode(recorder, view.panorama.pixels) for view in (a, b))
    warp = stages.match(recorder, features, theirs)[0]
    if spec.guided:
        turned = stages.encode(recorder, b.panorama.pixels, truth.rotation.T)
        stages.match(recorder, features, turned, truth.rotation.T @ truth.translation)
    for rows in spec.align_rows:
        if f"align{rows}" in wanted:
            inputs = _aligner_inputs(a.pixels(rows), b.pixels(rows), warp)
            recorder.run(f"align{rows}", {name: inputs[name] for name in spec.inputs(f"align{rows}")})
        if f"refine{rows}" in wanted:
            warp = stages.refine(recorder, a.pixels(rows), b.pixels(rows), warp, rows)
    if "coarse" in wanted and "tile" not in wanted:
        stages.match_and_align(recorder, (a.pixels(spec.rows), b.pixels(spec.rows)), features, theirs, None)
    if "tile" in wanted:
        passes = [
            run_coarse_pass(a, b, (None, None), Stopwatch()),
            guided_pass(a, b, motion, 1.5, Stopwatch()),
        ]
        warp = sharpened(a, b, merged(passes, motion, Stopwatch()), motion, Stopwatch())[0]
    rays_a = ray_grid(16, 32).reshape(-1, 3)[:LINE_POINTS]
    matches = Matches(rays_a, *warp.at(rays_a))
    if "lines" in wanted:
        stages.search_lines(recorder, (a.kept_line_grey, b.kept_line_grey), warp, motion, a.valid(warp.rows))
        stages.search_points(recorder, (a.kept_line_grey, b.kept_line_grey), matches, motion)
    for graph in (name for name in PATCH_ROWS if name in wanted):
        stages.slide_patches(recorder, graph, (a.canvases(graph), b.canvases(graph)), warp, matches)
    if "embed" in wanted or "propose" in wanted:
        stages.propose(recorder, *stages.embed(recorder, [a.panorama.pixels, b.panorama.pixels]))
    if "layout" in wanted:
        picture = a.panorama.pixels
        recorder.run("layout", {"image": resize(picture, spec.layout_rows)[None]})
        recorder.run(
            "describe",
            {"strip": cylinder.unroll(picture, cylinder.STRIP_CELLS, 0, cylinder.STRIP_SHAPE)[None]},
        )
    if PAIR in wanted:
        recorder.run(PAIR, {"image_a": a.panorama.pixels[None], "image_b": b.panorama.pixels[None]})
    return [call for call in recorder.calls if call[0] in wanted]


def _aligner_inputs(a: Array, b: Array, warp: Warp) -> dict[str, Array]:
    """B laid over A, and a guide whose lines are level and pass through the start."""
    laid_over, prior = (
        quick_look(b, warp.resized(len(a)).rays),
        warp.resized(len(a) // START_STRIDE).certainty,
    )
    margins = ALIGN_MARGIN, ALIGN_MARGIN, ALIGN_MARGIN // START_STRIDE
    parts = zip((a, laid_over, prior[..., None]), margins, strict=True)
    a, laid_over, prior = (
        np.pad(part, ((0, 0), (margin, margin), (0, 0)), "wrap")[None] for part, margin in parts
    )
    guide = prior * np.array([0, 1, 0, 1, 0, 0, 1], np.float32)
    return {"a": a, "laid_over": laid_over, "prior": prior, "guide": guide}


def _measured(name: str, expected: Array, found: Array) -> dict[str, float]:
    """How far one output strays, by its name."""
    expected, found = expected.astype(float), found.astype(float)
    if name.endswith("rays"):
        degrees = degrees_between(expected, found)
    elif name == "warp":
        degrees = degrees_between(to_rays(expected), to_rays(found))
    elif name == "flow":
        degrees = np.linalg.norm(expected - found, axis=-1) * 90 / expected.shape[1]
    elif name == "shown":  # a tie may be rounded either way
        return {"relative": (np.abs(expected - found) > 1).mean()}
    elif name.endswith(("certainty", "found")):
        return {"relative": np.abs(expected - found).mean() / (10 if name == "found" else 1)}
    else:
        return {
            "relative": np.std(expected - found) / (np.std(expected) + 1e-9) + abs(np.mean(expected - found))
        }
    return dict(zip(("median_degrees", "tail_degrees"), np.quantile(degrees, [0.5, 0.9]), strict=True))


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
        outputs = zip(candidate.spec.outputs(graph), expected, found, strict=True)
        for name, value in (item for output in outputs for item in _measured(*output).items()):
            if value > getattr(limits, name):
                raise ModelError(
                    f"{what}: the {graph} graph strays from the reference ({name} {value:.3g}, "
                    f"limit {getattr(limits, name)}), so it is refused."
                    + " Use fp32."
                    * (precision != "fp32")
                )
            worst[name] = max(worst[name], float(value))
    return worst
