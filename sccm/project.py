"""Opening a finished reconstruction."""

import contextlib
import functools
import os
from pathlib import Path

from sccm.compat import migration
from sccm.matcher import Matcher
from sccm.products.located import write_comparison
from sccm.runtime.reading.decoding import Source
from sccm.sfm.localisation import Localiser, Location
from sccm.sfm.results import project
from sccm.sfm.view_graph import ViewGraph


class Project(project.Project):
    """See docs/projects.md."""

    @functools.cached_property
    def graph(self) -> ViewGraph:
        return migration.old_graph(self.path) if migration.is_old(self.path) else super().graph

    def locate(
        self,
        picture: Source,
        *,
        fov: float | None = None,
        matcher: Matcher | None = None,
        plot: str | os.PathLike[str] | None = None,
    ) -> Location | None:
        """Where a new panorama or ordinary photograph was taken; None if that was elsewhere.

        `fov` is the degrees across a photograph's width. For many pictures, give one `matcher`. `plot` is a picture
        to write, of the spot on the plan and the old view beside the new.
        """
        with contextlib.nullcontext(matcher) if matcher else Matcher() as opened:
            localiser = Localiser(self, opened.pipeline.backend)
            if (location := localiser.locate(picture, fov)) and plot:
                write_comparison(Path(plot), self, location, localiser.panorama(location.nearest))
        return location


def open_project(out: str | os.PathLike[str]) -> Project:
    """The result in an output folder of any release. Nothing in the folder is changed."""
    path = Path(out)
    return Project(path, migration.old_about(path) if migration.is_old(path) else Project.read_about(path))
