"""The rewrites for OpenVINO, against NumPy; and how requests share the cores."""

import dataclasses
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import sample

from sccm.backends import openvino as backend_module
from sccm.backends.openvino import OpenVINOBackend, _import_openvino
from sccm.backends.openvino_int8 import quantise
from sccm.backends.openvino_rewrites import replace_slow_operators
from sccm.base.lazy import lazy
from sccm.base.parallel import is_in_parallel, share_of_threads, sharing_the_cores
from sccm.export import parity
from sccm.models import as_export


def rewritten(build, values, gone):
    openvino = _import_openvino()
    given = openvino.opset13.parameter(values.shape, np.float32)
    model = openvino.Model([build(openvino.opset13, given)], [given])
    replace_slow_operators(openvino, model)
    assert gone not in [node.get_type_name() for node in model.get_ordered_ops()]
    return openvino.Core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})(values)[0]


def test_the_logarithm_is_within_its_stated_error():
    values = np.geomspace(1e-6, 1e6, 30_000, dtype=np.float32)
    found = rewritten(lambda ops, given: ops.log(given).output(0), values, "Log")
    assert found == pytest.approx(np.log(values), abs=1e-4)


def test_the_first_of_the_largest_is_found():
    values = np.random.default_rng(0).integers(-9, 9, (2, 30, 40)).astype(np.float32)
    found = rewritten(
        lambda ops, given: ops.topk(given, 1, -1, "max", "none", "i64").output(1), values, "TopK"
    )
    assert (found[..., 0] == values.argmax(-1)).all()


def in_int8(build, values, ends):
    """The layer's output, and whether it was rounded."""
    openvino = _import_openvino()
    given = openvino.opset13.parameter(values.shape, np.float32)
    given.output(0).set_names({"values"})
    model = openvino.Model([build(openvino.opset13, given)], [given])
    quantise(openvino, model, {"values": ends})
    found = openvino.Core().compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})(values)[0]
    return found, "FakeQuantize" in [node.get_type_name() for node in model.get_ordered_ops()]


@pytest.mark.parametrize("rows", [64, 50])
def test_an_int8_product_is_within_its_rounding_error(rows):
    rng = np.random.default_rng(0)
    values, weights = rng.uniform(-3, 5, (2, rows, 96)).astype("f4"), rng.normal(size=(96, 80)).astype("f4")
    found, rounded = in_int8(lambda ops, given: ops.matmul(given, weights, False, False), values, (-3, 5))
    assert rounded and np.sqrt(np.mean((found - values @ weights) ** 2)) < 0.02 * np.std(values @ weights)


@pytest.mark.parametrize("low", [0, -6])
def test_an_int8_convolution_neither_saturates_nor_pads_with_its_least_value(low):
    def build(ops, given):
        return ops.convolution(given, np.ones((16, 32, 3, 3), "f4"), [1, 1], [1, 1], [1, 1], [1, 1])

    found, rounded = in_int8(build, np.full((1, 32, 8, 8), 6, "f4"), (low, 6))
    taps = np.convolve(np.ones(8), np.ones(3), "same")
    assert rounded == (low == 0) and found[0, 0] == pytest.approx(6 * 32 * np.outer(taps, taps), rel=1e-4)


def test_an_export_without_ranges_runs_in_fp32_and_its_fused_kernels_are_right(export, matcher, monkeypatch):
    monkeypatch.setattr(backend_module, "_computes_in_bf16", lambda *_: False)
    backend = OpenVINOBackend(dataclasses.replace(export, details={}), threads=1)
    calls = [call for call in parity.record(matcher.pipeline.backend) if call[0] == "match"]
    assert backend.device == "cpu" and parity.compare(calls, backend, "fp32", "")["median_degrees"] < 0.005


@pytest.mark.parametrize("state", ["whole", "cut short", "unwritable"])
def test_a_second_start_gives_the_same_whatever_became_of_the_compiled_graphs(tmp_path, monkeypatch, state):
    monkeypatch.setattr(backend_module, "_computes_in_bf16", lambda *_: False)
    monkeypatch.setenv("SCCM_CACHE", str(tmp_path))
    export, picture = as_export(None), {"image": np.asarray(sample(size=(512, 256)))[None]}
    first = OpenVINOBackend(export, threads=1).run("encode", picture)
    (blob,) = tmp_path.rglob("*.blob")
    if state == "cut short":
        blob.chmod(0o644)
        os.truncate(blob, blob.stat().st_size // 2)
    elif state == "unwritable":
        shutil.rmtree(folder := export.path.with_name("openvino"))
        folder.touch()
    assert np.array_equal(OpenVINOBackend(export, threads=1).run("encode", picture)[0], first[0])


@pytest.mark.parametrize(("requests", "threads"), [(1, 8), (2, 4), (3, 2), (4, 2)])
def test_requests_together_take_no_more_threads_than_there_are(requests, threads):
    together = threading.Barrier(requests, timeout=20)

    @sharing_the_cores()
    def answer(_):
        together.wait()
        share = share_of_threads(8)
        together.wait()
        return share

    with ThreadPoolExecutor(requests) as pool:
        assert list(pool.map(answer, range(requests))) == [threads] * requests


def test_two_objects_compute_a_lazy_attribute_at_once_and_keep_it():
    together = threading.Barrier(2, timeout=20)

    class Waiting:
        @lazy
        def place(self):
            return together.wait()

    both = Waiting(), Waiting()
    with ThreadPoolExecutor(2) as pool:
        places = list(pool.map(lambda each: each.place, both))
    assert sorted(places) == [0, 1] and [each.place for each in both] == places


def test_a_request_keeps_to_half_of_the_cores_only_beside_another():
    seen = []

    @sharing_the_cores()
    def other():
        seen.append(is_in_parallel())

    with sharing_the_cores():
        seen.append(is_in_parallel())
        (thread := threading.Thread(target=other)).start()
        thread.join()
        seen.append(is_in_parallel())
    assert seen == [False, True, False]
