"""The TensorRT path: against a strict double everywhere, and for real under `make test-gpu`."""

import dataclasses
import gc
import io
import re
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
from fake_tensorrt import Builder, Context, CudaSession, Engine, Machine, Parser, Runtime
from helpers import rays_of, sccm

from sccm import Matcher, ModelError, SccmError, UnavailableError, backends, samples
from sccm.backends.cuda import Gpu
from sccm.backends.exports import sidecar_path
from sccm.backends.tensorrt import TensorRTBackend
from sccm.base.errors import GpuMemoryError
from sccm.export import parity, ready
from sccm.export.tensorrt import build_engines, builder_for
from sccm.geometry.rigid import rotation_degrees
from sccm.geometry.sphere import degrees_between
from sccm.models import as_onnx, open_model
from sccm.runtime.options import Options
from sccm.sfm.pairing.cluster import Worker


@pytest.fixture(scope="module")
def export(export, tmp_path_factory):
    """Only the graphs of a fast match, since every test builds them all."""
    return ready.fill(tmp_path_factory.mktemp("few") / "model.onnx", graphs=few(export.spec))


def few(_):
    return ["encode", "match", "coarse"]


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
        assert (opened.info["backend"], opened.info["device"]) == ("tensorrt", "Test GPU")
        expected = fast(matcher)
        for result in pool.map(fast, [opened] * 3):
            assert rotation_degrees(result.rotation, expected.rotation) < 0.05
        fast(opened)
        allocated, replays = machine.allocations, machine.replays
        fast(opened)
        assert (machine.allocations, machine.replays) == (allocated, replays + 2)


@pytest.mark.parametrize("trouble", [None, "no capture", "little memory"])
def test_a_batch_gives_each_call_its_own_outputs(machine, engine, calls, trouble):
    (_, image, features), backend = calls[0], TensorRTBackend(engine)
    machine.can_capture = trouble != "no capture"
    machine.largest_allocation = 1_100_000 if trouble == "little memory" else np.inf
    other = {"image": backend.keep(image["image"][:, ::-1].copy())}
    found = backend.run_all("encode", [other, image, other])
    np.testing.assert_allclose(found[1][1], features[1], atol=1e-3)
    assert np.array_equal(found[0][1], found[2][1]) and not np.allclose(found[0][1], features[1], atol=0.1)
    assert backend.batcher.counts()["encode"] == ({1: 4} if trouble == "little memory" else {1: 1, 3: 1})
    if trouble is None:
        sides = [
            dict(zip(backend.spec.inputs("match"), (*found[1], *each, np.zeros((1, 3), "f4")), strict=True))
            for each in found[:2]
        ]
        flipped, same = (outputs[0] for outputs in backend.run_all("match", sides))
        assert same.shape == (2, 32, 64, 3)  # both ways, from a picture to itself
        assert (
            np.median(degrees_between(same, rays_of(32)))
            < 1
            < np.median(degrees_between(flipped, rays_of(32)))
        )
    backend.close()


@pytest.mark.parametrize("capability", [(7, 5), (9, 0), (10, 0)])
def test_the_edition_for_rtx_builds_nothing_on_a_gpu_that_it_cannot_serve(export, monkeypatch, capability):
    double = Machine(monkeypatch, "1.7.1", rtx=True)
    double.capability, double.tensorrt.Builder = capability, raising(AssertionError())
    with pytest.raises(UnavailableError, match=r"cannot run this model on the Test GPU.*cuda backend"):
        Matcher(export.path, "tensorrt")
    assert not isinstance(builder_for("rtx"), Gpu)  # engines for other machines can still be built here


def test_auto_builds_an_fp16_engine_once_on_tensorrt_10(machine, export):
    machine.tensorrt.__version__ = "10.12.0.36"
    for _ in range(2):
        with Matcher(export.path, precision="fp16") as opened:
            assert (opened.info["backend"], opened.info["precision"]) == ("tensorrt", "fp16")
            assert opened.export.details["onnx_sha256"] == export.graph_sha256
    assert machine.cache_hits == len(export.graph_sha256) - 1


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


@pytest.fixture
def unrun(export, quickly, monkeypatch, tmp_path):
    """Engines for RTX that were built without a GPU, and the machine, which has one now."""
    monkeypatch.setenv("SCCM_CACHE", str(tmp_path / "cache"))
    source = shutil.copytree(export.path.parent, tmp_path / "out") / export.path.name
    double = Machine(monkeypatch, "1.7.1", gpu=None, rtx=True)
    built = build_engines(dataclasses.replace(export, path=source), tmp_path / "out/m.engine")
    double.gpu = b"Test GPU"
    return built, double


def test_an_engine_that_was_never_run_is_compared_at_its_first_load_on_each_gpu(unrun):
    engine, double = unrun
    double.spoil = lambda output: output + 0.3
    with pytest.raises(ModelError, match=r"TensorRT against the CPU.*strays"):
        open_model(engine.path)
    spoil, double.spoil = double.spoil, lambda output: output
    open_model(engine.path)[1].close()
    double.spoil, compiled = spoil, double.compilations
    open_model(engine.path)[1].close()
    assert double.compilations == compiled  # it kept its kernels
    double.gpu = b"Other GPU"
    with pytest.raises(ModelError, match="strays"):
        open_model(engine.path)
    gc.collect()
    assert not double.leaks()


def test_an_engine_for_rtx_says_why_it_cannot_be_loaded_or_checked(unrun):
    engine, double = unrun
    double.diagnostics = 2
    with pytest.raises(ModelError, match="not built for this kind of GPU"):
        open_model(engine.path)
    double.diagnostics = 0
    engine.path.with_name("model.onnx").unlink()
    # The shipped one needs no copy.
    assert as_onnx(engine.path).graph_sha256.items() > engine.details["onnx_sha256"].items()
    dataclasses.replace(engine, checkpoint_sha256="of another").publish(engine.path)
    with pytest.raises(ModelError, match="needs the ONNX export that it was built from"):
        open_model(engine.path)


def test_a_ray_worker_builds_and_checks_its_own_engine(machine, export, quickly):
    paths = [sidecar_path(export.path), *map(export.graph, export.graph_sha256)]
    files = {path.name: path.read_bytes() for path in paths}
    machine.spoil = lambda output: output + 0.3
    with pytest.raises(ModelError, match="strays"):
        Worker(files, export.path.name, "tensorrt", Options(), None, open_model)
    machine.spoil, opened = lambda output: output, []

    def opener(*arguments):
        opened.extend(open_model(*arguments))
        return opened

    Worker(files, export.path.name, "tensorrt", Options(), None, opener)
    assert opened[1].name == "tensorrt"
    opened[1].close()


def test_running_out_of_memory_frees_everything(machine, engine):
    machine.allocation_limit = 4
    with pytest.raises(GpuMemoryError):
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


def raising(error):
    def fail(*_):
        raise error

    return fail


NO_CUDA = TypeError("pybind11::init(): factory function returned nullptr")
FAULTS = {
    "memory is full": lambda machine, patch: patch.setattr(machine, "allocation_limit", 3),
    "building an engine": lambda machine, patch: patch.setattr(machine.tensorrt, "Builder", raising(NO_CUDA)),
    "loading the engines": lambda machine, patch: patch.setattr(
        machine.tensorrt, "Runtime", raising(NO_CUDA)
    ),
    "while starting": lambda machine, patch: patch.setattr(machine.tensorrt, "Logger", None),
    "cannot parse": lambda _, patch: patch.setattr(Parser, "parse_from_file", lambda *_: False),
    "cannot build": lambda _, patch: patch.setattr(Builder, "build_serialized_network", lambda *_: None),
    "cannot load": lambda _, patch: patch.setattr(Runtime, "deserialize_cuda_engine", lambda *_: None),
    "GPU's memory": lambda _, patch: patch.setattr(Engine, "create_execution_context", lambda _: None),
    "refused the buffer": lambda _, patch: patch.setattr(Context, "set_tensor_address", lambda *_: False),
    "failed to run": lambda _, patch: patch.setattr(Context, "execute_async_v3", lambda *_, **__: False),
    "strays": lambda machine, patch: patch.setattr(machine, "spoil", lambda output: output + 0.3),
    "CUDA 12.4, and CUDA 13 needs driver r580": lambda machine, _: vars(machine).update(
        gpu=None, driver=12040
    ),
}


@pytest.fixture(scope="module")
def calls(matcher):
    return parity.record(matcher.pipeline.backend, ["encode"])[:1]


@pytest.fixture
def quickly(calls, monkeypatch):
    """The reference is not computed anew, and the CPU backend that is fallen back on is not loaded."""
    monkeypatch.setattr(parity, "record", lambda *_: calls)
    monkeypatch.setattr("sccm.export.tensorrt.OnnxRuntimeBackend", lambda _: io.BytesIO())
    monkeypatch.setattr(backends, "open_on_cpu", lambda *_: "the CPU")


@pytest.mark.parametrize("reason", FAULTS)
def test_auto_falls_back_and_says_why_and_a_named_backend_fails_clearly(
    machine, export, quickly, monkeypatch, capsys, reason
):
    FAULTS[reason](machine, monkeypatch)
    assert open_model(export.path)[1] == "the CPU"
    assert re.search(f"Not using tensorrt: .*{reason}", capsys.readouterr().err)
    with pytest.raises(SccmError, match=reason):
        open_model(export.path, "tensorrt")


def test_a_failed_build_is_not_repeated_until_it_is_asked_for(machine, export, quickly, capsys):
    working, machine.tensorrt.Builder = machine.tensorrt.Builder, raising(NO_CUDA)
    open_model(export.path)
    machine.tensorrt.Builder = working
    assert open_model(export.path)[1] == "the CPU" and "The last build failed" in capsys.readouterr().err
    open_model(export.path, "tensorrt")[1].close()
    machine.allocation_limit = machine.allocations  # the engine is there now, and the GPU is full
    assert open_model(export.path)[1] == "the CPU" and "memory is full" in capsys.readouterr().err


def test_auto_makes_no_engine_of_an_fp16_export(machine, export, quickly, monkeypatch, capsys):
    monkeypatch.setattr(
        "sccm.models.as_export", lambda *_, **__: dataclasses.replace(export, precision="fp16")
    )
    assert open_model()[1] == "the CPU" and "is fp16" in capsys.readouterr().err


def test_auto_is_silent_on_a_machine_without_gpu_packages(export, quickly, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    monkeypatch.setattr(onnxruntime, "get_available_providers", lambda: ["CPUExecutionProvider"])
    assert open_model(export.path)[1] == "the CPU" and not capsys.readouterr().err


@pytest.mark.parametrize("fault", [None, "fp16"])
def test_cuda_replays_graphs_on_our_buffers_in_fp16_unless_that_strays(
    machine, export, quickly, monkeypatch, capsys, fault
):
    def session(path, options, providers):
        ((name, settings),) = providers
        if name == "CPUExecutionProvider":
            return plain(path, options, providers)
        machine.spoil = lambda output: (
            output + 0.3 * (fault == "fp16" and Path(path).parent != export.path.parent)
        )
        return CudaSession(machine, path, settings)

    plain = onnxruntime.InferenceSession
    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    monkeypatch.setattr(
        onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider", "CPUExecutionProvider"]
    )
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    with Matcher(export.path, "cuda") as opened:
        assert (opened.info["device"], opened.info["precision"]) == ("Test GPU", "fp32" if fault else "fp16")
        assert rotation_degrees(fast(opened).rotation, samples.true_motion().rotation) < 0.5
    assert ("Not using fp16" in capsys.readouterr().err) == bool(fault)


@pytest.fixture
def cuda(export, calls, quickly, monkeypatch, tmp_path):
    """ONNX Runtime with a CUDA provider that answers the one recorded call."""
    double = SimpleNamespace(
        providers=["CUDAExecutionProvider"], run=lambda *_: calls[0][2], settings=[], start=lambda: None
    )

    def session(path, options, providers):
        ((name, settings),) = providers
        on_gpu = name == "CUDAExecutionProvider"
        if on_gpu:
            double.start()
            double.settings.append(settings)
        chosen = double.providers if on_gpu else [name]
        return SimpleNamespace(get_providers=lambda: chosen, disable_fallback=lambda: None, run=double.run)

    monkeypatch.setenv("SCCM_CACHE", str(tmp_path))
    monkeypatch.setitem(sys.modules, "tensorrt", None)
    monkeypatch.setattr(
        onnxruntime,
        "get_available_providers",
        lambda: [*double.providers, "CUDAExecutionProvider", "CPUExecutionProvider"],
    )
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    monkeypatch.setattr(onnxruntime, "InferenceSession", session)
    return double


def test_cuda_runs_without_tf32_and_is_checked_at_its_first_start_only(cuda, export):
    assert open_model(export.path)[1].name == "cuda" and cuda.settings[0] == {"use_tf32": "0"}
    cuda.run = None
    assert open_model(export.path, "cuda")[1].name == "cuda"


@pytest.mark.parametrize("reason", ["did not start. It", "did not start: full", "does not run", "strays"])
def test_a_cuda_provider_that_fails_is_passed_over(cuda, export, calls, capsys, reason):
    faults = {
        "did not start. It": {"providers": ["CPUExecutionProvider"]},
        "did not start: full": {"start": raising(RuntimeError("full"))},
        "does not run": {"run": raising(RuntimeError("full"))},
        "strays": {"run": lambda *_: [output + 1 for output in calls[0][2]]},
    }
    vars(cuda).update(faults[reason])
    assert open_model(export.path)[1] == "the CPU" and re.search(
        f"Not using cuda: .*{reason}", capsys.readouterr().err
    )
    with pytest.raises(SccmError, match=reason):
        open_model(export.path, "cuda")


def test_without_a_gpu_the_data_centre_edition_says_what_is_missing(export, tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    done = sccm(
        "export", "trt", "--model", export.path, "-o", tmp_path / "m.engine", "--edition", "datacentre"
    )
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
