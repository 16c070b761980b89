"""Opening a finished reconstruction."""

import functools
import os
from pathlib import Path

from sccm.compat import migration
from sccm.sfm import project
from sccm.sfm.view_graph import ViewGraph


class Project(project.Project):
    """See docs/projects.md."""

    @functools.cached_property
    def graph(self) -> ViewGraph:
        return migration.old_graph(self.path) if migration.is_old(self.path) else super().graph


def open_project(out: str | os.PathLike[str]) -> Project:
    """The result in an output folder of any release. Nothing in the folder is changed."""
    path = Path(out)
    return Project(path, migration.old_about(path) if migration.is_old(path) else Project.read_about(path))
