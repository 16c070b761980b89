"""Balconies and porches, which the layout network takes for rooms since they have a wall and a roof."""

import numpy as np
import shapely

from sccm.geometry import layout
from sccm.geometry.layout import WALL_THICKNESS, Layout
from sccm.geometry.sphere import Array
from sccm.products.plan.model import Room, corners_of, point_of, polygon_of
from sccm.products.plan.outlines import PlacedLayout, fit_outline, tidied
from sccm.products.plan.rooms import group_by_room

OUTDOOR_COLUMNS, OPEN_COLUMNS = 0.15, 0.2  # shares of a view
FAR, FAR_SHARE = 8.0, 0.3  # of the band just over the horizon
SKY_SHARE, UNSURE = 0.3, 0.7  # of the band from 10 to 55 degrees up; and the least `doubt` beside that
REACH = 1.6  # from a view, beyond which its outline is what it overlooks, and not its floor


def _bright_share(grey: Array) -> float:
    band = grey[round(0.2 * len(grey)) : round(0.44 * len(grey))]
    return float((band > max(140, 1.6 * np.median(grey))).mean())


def is_open_air(seen: Layout, grey: Array | None) -> bool:
    """`grey` is a small copy of the picture. A lit wall is as bright as the sky, but leaves the network sure."""
    shares, horizon = seen.kinds.mean(0), len(seen.depth) // 2
    sees_far = (seen.depth[horizon * 7 // 10 : horizon * 15 // 16] > FAR).mean() > FAR_SHARE
    return bool(
        shares[layout.OUTDOORS] > OUTDOOR_COLUMNS
        or (sees_far and shares[layout.WINDOW] + shares[layout.OUTDOORS] > OPEN_COLUMNS)
        or (grey is not None and seen.doubt > UNSURE and _bright_share(grey) > SKY_SHARE)
    )


def outdoor_spaces(views: list[PlacedLayout], axis: complex, indoors: list[Room]) -> list[Room]:
    """They give way to every room. A view that stands in one is not outdoors after all, and makes none."""
    taken, spaces = shapely.union_all([room.polygon for room in indoors]), []
    square = REACH * axis * np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j])
    views = [view for view in views if not taken.contains(point_of(view.shift))]
    for group in group_by_room(views) if views else ():
        near = shapely.union_all([polygon_of(view.shift + square) for view in group])
        free = (polygon_of(fit_outline(group, axis)) & near) - taken.buffer(
            WALL_THICKNESS, join_style="mitre"
        )
        if (shape := tidied(free, group[0].shift)).area and not shape.intersects(taken):
            corners, taken = corners_of(shape), taken | shape
            views_there = [view.view for view in group]
            spaces.append(Room("", views_there, corners, np.zeros(len(corners), bool), 2.0, is_outdoors=True))
    return spaces
