"""The rewrites for OpenVINO, against NumPy; and how requests share the cores."""

import threading

import numpy as np
import pytest

from sccm.runtime.backends.openvino import _import_openvino
from sccm.runtime.backends.openvino_rewrites import replace_slow_operators
from sccm.runtime.parallel import is_in_parallel, sharing_the_cores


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
