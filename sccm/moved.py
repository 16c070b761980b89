"""Where the names of earlier releases now live."""

from sccm.compat.forwarding import Forwarding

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
# In a module, old or living: the names that it has lost, as "new" or "other.module:new".
NAMES = {
    "sccm.export.compatibility": {
        "MAX_RANK": "sccm.compat.operators:MAX_RANK",
        "OPERATORS": "sccm.compat.operators:OPERATORS",
    },
}
# In a living module's classes and functions: the old names of attributes and keyword arguments.
MEMBERS: dict[str, dict[str, dict[str, str]]] = {}


class Forwarder(Forwarding):
    def __init__(self) -> None:
        super().__init__(MOVED, NAMES, MEMBERS)
