"""Import paths of earlier releases. Each gives the very module that now holds its names."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_FOLDERS = {
    "sccm.base": "errors files machine progress spec tables",
    "sccm.runtime.reading": "decoding gpano panorama reader",
    "sccm.runtime.matching": "correspondence refining sampling search stages views",
    "sccm.runtime.writing": "pointcloud report result",
}
MOVED = {"sccm.model.network": "sccm.model.presets"} | {
    f"{folder.rpartition('.')[0]}.{name}": f"{folder}.{name}"
    for folder, names in _FOLDERS.items()
    for name in names.split()
}


class Forwarder(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        # The import system returns whatever stands in sys.modules afterwards.
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
