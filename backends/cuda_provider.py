"""ONNX Runtime's CUDA provider on our own buffers and streams. It captures and replays the CUDA graphs itself."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sccm.backends.buffers import Layout
from sccm.backends.cuda import Cuda, CudaError
from sccm.backends.device import DeviceBackend, Launch, Loaded
from sccm.backends.exports import Export
from sccm.backends.onnx_runtime import check_provider, open_session
from sccm.base.errors import GpuMemoryError, SccmError

_TYPES: dict[str, np.dtype[Any]] = {
    "tensor(float)": np.dtype(np.float32),
    "tensor(uint8)": np.dtype(np.uint8),
}
_NO_MEMORY = re.compile("out of memory|failed to allocate|ALLOC_FAILED", re.IGNORECASE)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Its exceptions share no base, and only their text tells a lack of memory."""
    try:
        yield
    except Exception as error:
        if _NO_MEMORY.search(str(error)):
            raise GpuMemoryError from error
        if isinstance(error, SccmError):
            raise
        raise CudaError(f"ONNX Runtime does not run on the GPU ({error}).") from error


class CudaBackend(DeviceBackend):
    name = "cuda"

    def __init__(self, export: Export) -> None:
        check_provider("cuda")
        super().__init__(export, Cuda())

    def load(self, graph: str, size: int, stream: Any, cleanup: contextlib.ExitStack) -> Loaded:
        """A session for each size, since one that replays graphs of several shapes has given wrong answers."""
        settings = {"enable_cuda_graph": "1", "user_compute_stream": str(int(stream))}
        with _explained():
            session = open_session(self.export.graph(graph), "cuda", size, 1, settings)
        inputs, outputs = session.get_inputs(), session.get_outputs()
        ways = 2 if graph == "match" and self.spec.guided else 1
        layouts = {
            item.name: Layout((batch, *item.shape[1:]), _TYPES[item.type])
            for items, batch in ((inputs, size), (outputs, ways * size))
            for item in items
        }

        def bind(pointers: dict[str, int]) -> Launch:
            binding = session.io_binding()
            for items, attach in ((inputs, binding.bind_input), (outputs, binding.bind_output)):
                for name in (item.name for item in items):
                    attach(name, "cuda", 0, layouts[name].dtype.type, layouts[name].shape, pointers[name])
            return _explained()(lambda: session.run_with_iobinding(binding))

        return Loaded(layouts, bind)
