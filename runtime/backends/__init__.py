"""Ways to run an export, behind `sccm.base.spec.Backend`."""

import logging

from sccm.base.errors import InputError, ModelError, UnavailableError
from sccm.base.spec import Backend
from sccm.runtime.exports import ENGINE, Export

NAMES = ("auto", "tensorrt", "cuda", "openvino", "cpu")
log = logging.getLogger("sccm")


def _open(export: Export, name: str, threads: int | None, asked: bool = True) -> Backend:
    if (name == "tensorrt") != (export.path.suffix == ENGINE):
        wanted = "an .engine made by 'sccm export trt'" if name == "tensorrt" else "an .onnx export"
        raise ModelError(f"The {name} backend runs {wanted}, not {export.path}.")
    if name == "tensorrt":
        from sccm.runtime.backends.tensorrt import TensorRTBackend

        return TensorRTBackend(export)
    if name == "openvino":
        from sccm.runtime.backends.openvino import OpenVINOBackend

        return OpenVINOBackend(export, threads, only_bf16=not asked)
    from sccm.runtime.backends.onnx_runtime import OnnxRuntimeBackend

    return OnnxRuntimeBackend(export, name, threads)


def check_name(name: str) -> None:
    if name not in NAMES:
        raise InputError(f"There is no backend {name!r}. Choose one of: {', '.join(NAMES)}.")


def open_backend(export: Export, name: str = "auto", threads: int | None = None) -> Backend:
    """`auto` takes the best that works here. A backend asked for by name is never replaced."""
    check_name(name)
    if name != "auto":
        return _open(export, name, threads)
    if export.path.suffix == ENGINE:
        return _open(export, "tensorrt", threads)
    for candidate in ("cuda", "openvino"):
        try:
            return _open(export, candidate, threads, asked=False)
        except UnavailableError as error:
            log.debug("Not using %s: %s", candidate, error)
    return _open(export, "cpu", threads)
