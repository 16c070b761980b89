"""Ways to run an export, behind `sccm.base.spec.Backend`."""

import contextlib
import logging
from collections.abc import Iterator

from sccm.backends.cuda import has_gpu
from sccm.backends.exports import ENGINE, Export
from sccm.base.errors import AbsentError, InputError, ModelError, UnavailableError
from sccm.base.progress import say
from sccm.base.spec import Backend

NAMES = ("auto", "tensorrt", "cuda", "openvino", "cpu")
log = logging.getLogger("sccm")


def _open(export: Export, name: str, threads: int | None) -> Backend:
    if (name == "tensorrt") != (export.path.suffix == ENGINE):
        wanted = "an .engine made by 'sccm export trt'" if name == "tensorrt" else "an .onnx export"
        raise ModelError(f"The {name} backend runs {wanted}, not {export.path}.")
    if name == "tensorrt":
        from sccm.backends.tensorrt import TensorRTBackend

        return TensorRTBackend(export)
    if name == "openvino":
        from sccm.backends.openvino import OpenVINOBackend

        return OpenVINOBackend(export, threads)
    if name == "cuda" and has_gpu():
        from sccm.backends.cuda_provider import CudaBackend

        return CudaBackend(export)
    from sccm.backends.onnx_runtime import OnnxRuntimeBackend

    return OnnxRuntimeBackend(export, name, threads)


def check_name(name: str) -> None:
    if name not in NAMES:
        raise InputError(f"There is no backend {name!r}. Choose one of: {', '.join(NAMES)}.")


@contextlib.contextmanager
def passing_over(name: str) -> Iterator[None]:
    """For `auto`: whatever goes wrong with one backend is told, and the next is tried."""
    try:
        yield
    except AbsentError as error:
        log.debug("Not using %s: %s", name, error)
    except Exception as error:
        say(f"Not using {name}: {error}")


def open_on_cpu(export: Export, threads: int | None = None) -> Backend:
    try:
        return _open(export, "openvino", threads)
    except (UnavailableError, ModelError) as error:
        log.debug("Not using openvino: %s", error)
    return _open(export, "cpu", threads)


def open_backend(export: Export, name: str = "auto", threads: int | None = None) -> Backend:
    """`auto` takes the best that works here. A backend asked for by name is never replaced."""
    check_name(name)
    if name != "auto":
        return _open(export, name, threads)
    if export.path.suffix == ENGINE:
        return _open(export, "tensorrt", threads)
    with passing_over("cuda"):
        return _open(export, "cuda", threads)
    return open_on_cpu(export, threads)
