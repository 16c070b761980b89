"""TensorRT and the CUDA runtime, imported lazily, with every status checked."""

import contextlib
import functools
import importlib
import os
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from typing import Any

from sccm.base.errors import AbsentError, GpuMemoryError, InputError, SccmError, UnavailableError

OLDEST_TENSORRT = (10, 12)
_OLD_DRIVER = 35  # also the status without any driver, whose version is then 0
_NO_MEMORY = 2
# It has no kernels for Hopper or the data-centre Blackwells, and none for Turing's fp32 matrix products.
_RTX_CAPABILITIES, _RTX_FROM = ("8.0", "8.6", "8.9"), 12
OTHER_EDITION = (
    "Run 'make install-gpu', and use the cuda backend, or engines of the data-centre edition "
    "('sccm export trt --edition datacentre')."
)
_REMEDY = "On a machine with an NVIDIA GPU and driver, run 'make install-gpu'."
_RTX_REMEDY = "Run 'make install-rtx'. It builds engines anywhere, and runs them on an RTX card."
# The modules of each edition. The wrapper that would join those for RTX has no wheel.
EDITIONS = {"datacentre": ("tensorrt",), "rtx": ("tensorrt_rtx_libs", "tensorrt_rtx_bindings")}
_TITLES = {"auto": "TensorRT", "datacentre": "TensorRT", "rtx": "TensorRT for RTX"}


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


def check_edition(edition: str) -> None:
    if edition not in ("auto", *EDITIONS):
        raise InputError(f"The edition must be auto, datacentre or rtx, not {edition!r}.")


def _is_installed(module: str) -> bool:
    return sys.modules[module] is not None if module in sys.modules else find_spec(module) is not None


def installed_edition(wanted: str = "auto") -> str | None:
    """`auto` prefers the data-centre edition."""
    check_edition(wanted)
    return next(
        (name for name in EDITIONS if wanted in ("auto", name) and _is_installed(EDITIONS[name][-1])), None
    )


def _imported(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except Exception as error:  # its libraries are missing or clash
        raise UnavailableError(f"{package} is installed, but does not load ({error}). {_REMEDY}") from error


class TensorRT:
    """One edition's module and its logger. That for RTX builds engines without a GPU."""

    @explained("starting")
    def __init__(self, edition: str = "auto") -> None:
        if (found := installed_edition(edition)) is None:
            raise AbsentError(
                f"{_TITLES[edition]} is not installed. {_REMEDY if edition == 'datacentre' else _RTX_REMEDY}"
            )
        self.edition = found
        self.trt: Any = [_imported(module, _TITLES[found]) for module in EDITIONS[found]][-1]
        if not hasattr(self.trt, "Builder"):
            raise UnavailableError(
                f"TensorRT cannot run here: the tensorrt module is an empty stub. {_REMEDY}"
            )
        if found == "datacentre" and tuple(map(int, self.trt.__version__.split(".")[:2])) < OLDEST_TENSORRT:
            raise UnavailableError(f"TensorRT {self.trt.__version__} is older than 10.12. {_REMEDY}")
        self.logger = _logger(self.trt.Logger)

    def identity(self) -> dict[str, str]:
        """What an engine is tied to."""
        return {"tensorrt_rtx" if self.edition == "rtx" else "tensorrt": self.trt.__version__}


def _cuda_runtime() -> tuple[Any, str | None]:
    """The CUDA runtime, and why it has no GPU to offer, if it has none."""
    if "cuda.bindings.runtime" not in sys.modules and not (
        _is_installed("cuda") and _is_installed("cuda.bindings")
    ):
        return None, "cuda-bindings is not installed"
    runtime = _imported("cuda.bindings.runtime", "cuda-bindings")
    return runtime, _why_no_gpu(runtime)


def has_gpu() -> bool:
    return _cuda_runtime()[1] is None


def visible_gpus() -> list[str]:
    """Each as a value of CUDA_VISIBLE_DEVICES that shows it alone."""
    runtime, no_gpu = _cuda_runtime()
    count, chosen = 0 if no_gpu else runtime.cudaGetDeviceCount()[1], os.environ.get("CUDA_VISIBLE_DEVICES")
    return [name.strip() for name in chosen.split(",")][:count] if chosen else [*map(str, range(count))]


class Cuda:
    """The first visible GPU. Choose another with CUDA_VISIBLE_DEVICES."""

    def __init__(self) -> None:
        self.runtime, no_gpu = _cuda_runtime()
        if no_gpu:
            raise UnavailableError(f"CUDA cannot run here: {no_gpu}. {_REMEDY}")

    def call(self, name: str, *arguments: Any) -> Any:
        status, *results = getattr(self.runtime, name)(*arguments)
        if int(status) == _NO_MEMORY:
            self.runtime.cudaGetLastError()  # or the next library to ask would take it for its own
            raise GpuMemoryError
        if int(status):
            raise CudaError(f"{name} failed with {self.runtime.cudaGetErrorName(status)[1].decode()}.")
        return results[0] if results else None

    def select(self) -> None:
        """The current device is a property of the thread."""
        self.call("cudaSetDevice", 0)

    def gpu(self) -> dict[str, str]:
        device = self.call("cudaGetDeviceProperties", 0)
        return {
            "gpu": bytes(device.name).split(b"\0")[0].decode(),
            "compute_capability": f"{device.major}.{device.minor}",
        }


class WrongEditionError(UnavailableError):
    """TensorRT for RTX cannot serve this GPU."""


class Gpu(TensorRT, Cuda):
    """The first visible GPU, and an edition of TensorRT that can serve it."""

    @explained("starting")
    def __init__(self, edition: str = "auto") -> None:
        found, (self.runtime, no_gpu) = installed_edition(edition), _cuda_runtime()
        if missing := [f"{_TITLES[edition]} is not installed"] * (found is None) + [no_gpu or ""] * bool(
            no_gpu
        ):
            # The edition for RTX is also installed only to build, on machines that were never meant to run it.
            kind = UnavailableError if found == "datacentre" else AbsentError
            raise kind(
                f"TensorRT cannot run here: {'; '.join(missing)}. {_RTX_REMEDY if edition == 'rtx' else _REMEDY}"
            )
        name, capability = self.gpu().values()
        if found == "rtx" and capability not in _RTX_CAPABILITIES and float(capability) < _RTX_FROM:
            raise WrongEditionError(
                f"TensorRT for RTX cannot run this model on the {name} (compute capability {capability}). {OTHER_EDITION}"
            )
        super().__init__(edition)
        self.select()

    def identity(self) -> dict[str, str]:
        return super().identity() | self.gpu()
