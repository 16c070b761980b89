"""The TensorRT path: against a strict double everywhere, and for real under `make test-gpu`."""

import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fake_tensorrt import Machine
from helpers import sccm

from sccm import Matcher, ModelError, UnavailableError, samples
from sccm.export.tensorrt import build_engines
from sccm.geometry.rigid import rotation_degrees
from sccm.runtime.backends.cuda import CudaError, Gpu
from sccm.runtime.backends.tensorrt import TensorRTBackend


@pytest.fixture
def machine(export, monkeypatch, tmp_path):
    monkeypatch.setenv("SCCM_CACHE", str(tmp_path / "cache"))
    double = Machine(monkeypatch)
    yield double
    gc.collect()
    assert not double.leaks()


@pytest.fixture(scope="module")
def engine(export, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        Machine(patch)
        return build_engines(export, tmp_path_factory.mktemp("engine") / "m.engine")


def fast(matcher):
    return matcher.match(samples.A, samples.B, quality="fast")


def test_an_engine_answers_as_the_onnx_does_from_any_thread(machine, engine, matcher):
    with Matcher(engine.path) as opened, ThreadPoolExecutor(3) as pool:
        allocated = machine.allocations
        assert (opened.info["backend"], opened.info["device"]) == ("tensorrt", "Test GPU")
        for result in pool.map(fast, [opened] * 3):
            assert rotation_degrees(result.rotation, fast(matcher).rotation) < 0.02
        assert machine.allocations == allocated


def test_auto_builds_an_fp16_engine_once_on_tensorrt_10(machine, export):
    machine.tensorrt.__version__ = "10.12.0.36"
    for _ in range(2):
        with Matcher(export.path, precision="fp16") as opened:
            assert (opened.info["backend"], opened.info["precision"]) == ("tensorrt", "fp16")
            assert opened.export.details["onnx_sha256"] == export.graph_sha256
    assert machine.cache_hits == len(export.spec.graphs) - 1


@pytest.mark.parametrize(
    ("spoil", "message"), [(lambda x: x * np.inf, "non-finite"), (lambda x: x + 0.3, "strays")]
)
def test_a_wrong_engine_is_never_kept(machine, export, tmp_path, spoil, message):
    machine.spoil = spoil
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache/tensorrt-timings.cache").write_bytes(b"of another GPU")
    with pytest.raises(ModelError, match=message), np.errstate(invalid="ignore"):
        build_engines(export, tmp_path / "out/m.engine")
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("change", ["gpu", "version"])
def test_an_engine_from_elsewhere_says_how_to_rebuild(machine, engine, change):
    if change == "gpu":
        machine.gpu = b"Other GPU"
    else:
        machine.tensorrt.__version__ = "11.4.0"
    with pytest.raises(ModelError, match=r"was built with.*sccm export trt"):
        Matcher(engine.path)


def test_running_out_of_memory_frees_everything(machine, engine):
    machine.allocation_limit = 6
    with pytest.raises(CudaError, match="cudaErrorMemoryAllocation"):
        TensorRTBackend(engine)


def test_a_wrong_input_never_reaches_the_device(machine, engine):
    backend = TensorRTBackend(engine)
    with pytest.raises(ModelError, match="The engine takes"):
        backend.run("encode", {"image": np.zeros((1, 8, 16, 3), np.uint8)})
    backend.close()


def test_a_named_backend_is_never_replaced(machine, export, monkeypatch):
    machine.tensorrt.__version__ = "10.8.0"
    with pytest.raises(UnavailableError, match=r"older than 10\.12"):
        Matcher(export.path, "tensorrt")
    machine.gpu = None
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    with pytest.raises(UnavailableError, match="TensorRT is not installed; no NVIDIA GPU"):
        Gpu()


def test_without_a_gpu_the_command_says_what_is_missing(export, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    done = sccm("export", "trt", "--model", export.path, "-o", tmp_path / "m.engine")
    assert done.returncode == 1 and "make install-gpu" in done.stderr


@pytest.mark.gpu
@pytest.mark.parametrize(
    ("backend", "precision"), [("cuda", "fp32"), ("tensorrt", "fp32"), ("tensorrt", "fp16")]
)
def test_on_a_real_gpu(export, backend, precision):
    with Matcher(export.path, backend, precision=precision) as opened:
        result = opened.match(samples.A, samples.B)
        assert opened.info["backend"] == backend
    assert rotation_degrees(result.rotation, samples.true_motion().rotation) < 0.5
