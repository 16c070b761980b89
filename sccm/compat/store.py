"""The output folder as programs could once use it: written in place, with no manifest."""

from pathlib import Path

from sccm.base.errors import InputError
from sccm.base.files import read_stamped, stamp, write_bytes, write_json
from sccm.sfm.reading.image_files import MARKER
from sccm.sfm.results import output_folder
from sccm.sfm.workspace import Workspace

VERSION = 1


class Store(Workspace):
    def __init__(self, out: Path) -> None:
        super().__init__(out, out / "cache")
        if (out / MARKER).exists():
            read_stamped(out / MARKER, "collection", output_folder.VERSION)
        elif taken := [name for name in output_folder.OUTPUTS if (out / name).exists()]:
            raise InputError(
                f"{out / taken[0]} was not made by this command and would be replaced. Choose another folder."
            )
        else:
            write_json(out / MARKER, stamp("collection", VERSION))

    def holds(self, product: str) -> bool:
        """Whether an earlier run made this file or folder of the output."""
        listed = any(
            name.partition("/")[0] == product for name in output_folder.read_manifest(self.out) or ()
        )
        return (self.out / product).exists() and (listed or (self._cache / "made" / product).exists())

    def claim(self, product: str) -> Path:
        """The path of a file or folder of the output, unless the user has put something else there."""
        if (self.out / product).exists() and not self.holds(product):
            raise InputError(
                f"{self.out / product} was not made by this command and would be replaced. Move it."
            )
        write_bytes(self._cache / "made" / product, b"")
        return self.out / product
