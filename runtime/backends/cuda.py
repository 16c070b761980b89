"""TensorRT and the CUDA runtime, imported lazily, with every status checked."""

import functools
import importlib
from typing import Any

from sccm.base.errors import SccmError, UnavailableError

OLDEST_TENSORRT = (10, 12)
_REMEDY = "On a machine with an NVIDIA GPU and driver, run 'make install-gpu'."


class CudaError(SccmError):
    """A CUDA or TensorRT call failed."""


@functools.cache
def _logger(kind: Any) -> Any:
    """TensorRT wants one logger a process, which outlives everything else."""
    return kind(kind.WARNING)


class Gpu:
    """The first visible GPU. Choose another with CUDA_VISIBLE_DEVICES."""

    def __init__(self) -> None:
        modules, missing = {}, []
        for module, package in (("tensorrt", "TensorRT"), ("cuda.bindings.runtime", "cuda-bindings")):
            try:
                modules[package] = importlib.import_module(module)
            except ImportError:
                missing.append(f"{package} is not installed")
        if "TensorRT" in modules and not hasattr(modules["TensorRT"], "Builder"):
            missing.append("the tensorrt module is an empty stub")
        if "cuda-bindings" in modules:
            status, count = modules["cuda-bindings"].cudaGetDeviceCount()
            if int(status) or not count:
                missing.append("no NVIDIA GPU and driver were found")
        if missing:
            raise UnavailableError(f"TensorRT cannot run here: {'; '.join(missing)}. {_REMEDY}")
        self.trt: Any = modules["TensorRT"]
        self.runtime: Any = modules["cuda-bindings"]
        if tuple(map(int, self.trt.__version__.split(".")[:2])) < OLDEST_TENSORRT:
            raise UnavailableError(f"TensorRT {self.trt.__version__} is older than 10.12. {_REMEDY}")
        self.logger = _logger(self.trt.Logger)
        self.select()

    def call(self, name: str, *arguments: Any) -> Any:
        status, *results = getattr(self.runtime, name)(*arguments)
        if int(status):
            raise CudaError(f"{name} failed with {self.runtime.cudaGetErrorName(status)[1].decode()}.")
        return results[0] if results else None

    def select(self) -> None:
        """The current device is a property of the thread."""
        self.call("cudaSetDevice", 0)

    def identity(self) -> dict[str, str]:
        """What an engine is tied to."""
        device = self.call("cudaGetDeviceProperties", 0)
        name = bytes(device.name).split(b"\0")[0].decode()
        return {
            "tensorrt": self.trt.__version__,
            "gpu": name,
            "compute_capability": f"{device.major}.{device.minor}",
        }
