"""TensorRT and the CUDA runtime, imported lazily, with every status checked."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any

from sccm.base.errors import AbsentError, SccmError, UnavailableError

OLDEST_TENSORRT = (10, 12)
_OLD_DRIVER = 35  # also the status without any driver, whose version is then 0
_REMEDY = "On a machine with an NVIDIA GPU and driver, run 'make install-gpu'."


class CudaError(SccmError):
    """A CUDA or TensorRT call failed."""


@contextlib.contextmanager
def explained(doing: str) -> Iterator[None]:
    """The bindings raise what they like: a constructor that cannot start CUDA gives a TypeError."""
    try:
        yield
    except (SccmError, OSError):
        raise
    except Exception as error:
        raise CudaError(
            f"TensorRT failed while {doing} ({error!r}). Its log above says why. "
            "Check the driver and the GPU's free memory with nvidia-smi."
        ) from error


def _why_no_gpu(runtime: Any) -> str | None:
    status, count = runtime.cudaGetDeviceCount()
    if int(status) == _OLD_DRIVER and (version := runtime.cudaDriverGetVersion()[1]):
        return (
            f"the NVIDIA driver supports only CUDA {version // 1000}.{version % 1000 // 10}, "
            "and CUDA 13 needs driver r580 or later"
        )
    return "no NVIDIA GPU and driver were found" if int(status) or not count else None


@functools.cache
def _logger(kind: Any) -> Any:
    """TensorRT wants one logger a process, which outlives everything else."""
    return kind(kind.WARNING)


class Gpu:
    """The first visible GPU. Choose another with CUDA_VISIBLE_DEVICES."""

    @explained("starting")
    def __init__(self) -> None:
        modules, missing = {}, []
        for module, package in (("tensorrt", "TensorRT"), ("cuda.bindings.runtime", "cuda-bindings")):
            try:
                modules[package] = importlib.import_module(module)
            except ModuleNotFoundError:
                missing.append(f"{package} is not installed")
            except Exception as error:  # its libraries are missing or clash
                raise UnavailableError(
                    f"{package} is installed, but does not load ({error}). {_REMEDY}"
                ) from error
        if "TensorRT" in modules and not hasattr(modules["TensorRT"], "Builder"):
            missing.append("the tensorrt module is an empty stub")
        if "cuda-bindings" in modules and (reason := _why_no_gpu(modules["cuda-bindings"])):
            missing.append(reason)
        if missing:
            kind = UnavailableError if "TensorRT" in modules else AbsentError
            raise kind(f"TensorRT cannot run here: {'; '.join(missing)}. {_REMEDY}")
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
