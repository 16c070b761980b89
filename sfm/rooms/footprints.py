"""The floor that a cluster's views cover, and whether two such footprints make one building."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import shapely

from sccm.geometry.layout import WINDOW, Layout
from sccm.geometry.sphere import Array
from sccm.runtime.matching.wide_baseline.proposals import Step

Views = Mapping[int, Step]  # from a cluster's frame to each of its views
REACH = 4.0  # camera heights, to which an outline is trusted
OUTSIDE = (0.3, 1.2)  # behind a window, where no room should be
SHARED, SLACK, BLOCKED = 2.0, 1.3, 1.8  # the weights in `Footprint.fit`, set on rendered homes


def moved_shape(shape: shapely.Geometry, step: Step) -> shapely.Geometry:
    turn = np.array([[step.turn.real, step.turn.imag], [-step.turn.imag, step.turn.real]])
    return shapely.transform(shape, lambda points: points @ turn + [step.shift.real, step.shift.imag])


def trusted_outline(layout: Layout) -> Array:
    return np.asarray(layout.outline * np.minimum(1, REACH / layout.wall_distance))


def floor_of(layouts: Mapping[int, Layout], views: Views) -> shapely.Geometry:
    """Each room is grown by its walls, so that neighbours touch."""
    outlines = [
        step.shift + step.turn * trusted_outline(layout)[::8]
        for view, step in views.items()
        if (layout := layouts[view]).is_indoors
    ]
    rooms = [shapely.Polygon(np.c_[it.real, it.imag]).buffer(0.15) for it in outlines]
    return shapely.union_all(rooms).simplify(0.1)


def _slack(floor: shapely.Geometry) -> float:
    """The area by which it falls short of a rectangle."""
    return float(floor.minimum_rotated_rectangle.area - floor.area)


@dataclass(frozen=True)
class Footprint:
    floor: shapely.Geometry
    outlook: shapely.Geometry  # a line out of each window

    @staticmethod
    def of(layouts: Mapping[int, Layout], views: Views) -> "Footprint":
        lines = [
            step.shift + step.turn * (opening.middle + opening.normal * np.array(OUTSIDE))
            for view, step in views.items()
            for opening in layouts[view].openings
            if opening.kind == WINDOW and layouts[view].is_indoors
        ]
        outlook = shapely.MultiLineString([np.c_[line.real, line.imag] for line in lines])
        return Footprint(floor_of(layouts, views), outlook)

    def fit(self, other: "Footprint", step: Step) -> float:
        """In log odds. Rooms should share walls, and neither stick out of the building nor stand before windows."""
        ours, theirs = self.floor, moved_shape(other.floor, step).buffer(0)
        both = ours | theirs
        shared = (ours.length + theirs.length - both.length) / (min(ours.length, theirs.length) + 1)
        growth = (_slack(both) + 1) / (_slack(ours) + _slack(theirs) + 1)
        blocked = (self.outlook & theirs).length + (moved_shape(other.outlook, step) & ours).length
        return SHARED * min(shared, 1) - SLACK * math.log(growth) - BLOCKED * math.sqrt(blocked)
