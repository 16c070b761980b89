"""The layout that the README states, and the import paths of earlier releases."""

import ast
import graphlib
import importlib
import json
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
_TABLE = (ROOT / "README.md").read_text().partition("## Layout")[2]
ROWS = [
    re.findall(r"`([\w/]+)/`", line.split("|")[1]) for line in _TABLE.splitlines() if line.startswith("| `")
]
LAYER = {folder: number for number, row in enumerate(ROWS) for folder in row}
SOURCES = [
    path.relative_to(ROOT)
    for folder in {name.split("/")[0] for name in LAYER}
    for path in (ROOT / folder).rglob("*.py")
]
PATHS = {
    ".".join(("sccm", *path.with_suffix("").parts[path.parts[0] == "sccm" :])).removesuffix(".__init__"): path
    for path in SOURCES
}


def imports_of(module):
    found = set()
    for node in ast.walk(ast.parse((ROOT / PATHS[module]).read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            found |= {
                full if (full := f"{node.module}.{alias.name}") in PATHS else node.module
                for alias in node.names
            }
    return found


IMPORTS = {module: imports_of(module) for module in PATHS}


def folder_of(module):
    return next(folder.as_posix() for folder in PATHS[module].parents if folder.as_posix() in LAYER)


def test_each_folder_imports_only_from_rows_above_it():
    assert len(ROWS) >= 6 and len(PATHS) > 100
    # The package itself only gives the version, and nothing imports the sample pair's recipe.
    upward = [
        (module, used)
        for module, names in IMPORTS.items()
        for used in names & PATHS.keys() - {"sccm"}
        if module != "sccm.samples.render"
        and folder_of(used) != folder_of(module)
        and LAYER[folder_of(used)] >= LAYER[folder_of(module)]
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    ours = {module: names & PATHS.keys() - {"sccm"} for module, names in IMPORTS.items()}
    assert len(list(graphlib.TopologicalSorter(ours).static_order())) == len(PATHS)


def test_the_project_itself_uses_no_old_path():
    assert all(name in PATHS for names in IMPORTS.values() for name in names if name.startswith("sccm."))


@pytest.mark.parametrize("folder", ["base", "geometry", "runtime", "server"])
def test_serving_needs_no_torch(folder):
    used = {name for module, names in IMPORTS.items() if PATHS[module].parts[0] == folder for name in names}
    assert used and not any(name.startswith(("torch", "sccm.model")) for name in used)


def test_every_released_function_and_class_is_still_found_where_it_was():
    released = json.loads((ROOT / "tests/stored/names.json").read_text())
    lost = [
        (module, name)
        for module, names in released.items()
        for name in names.split()
        if not hasattr(importlib.import_module(module), name)
    ]
    assert len(released) > 100 and not lost
    assert importlib.import_module("sccm.errors") is importlib.import_module("sccm.base.errors")
