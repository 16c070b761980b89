"""Sorting a group's views onto its storeys, and what those are called."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import shapely

from sccm.geometry.sphere import Array
from sccm.products.plan.model import Floor, Unapplied
from sccm.sfm.reading.corrections import Corrections
from sccm.sfm.rooms.storeys import folder_storeys

LEAST_ROOMS, LEAST_VIEWS = 2, 5  # of a part that may be a whole storey
LIKE_AREA = 0.5  # the smaller of two storeys' footprints, as a share of the larger


def numbered(levels: Array, on_floor: Array, places: Array, stated: Mapping[int, int]) -> Array:
    """Each view's storey, from its level. All are indexed alike.

    A stated storey holds for the view's whole level, as far as the next one that is stated there. That of a view on a
    stair holds for itself alone.
    """
    storeys = levels.copy()
    if sources := [at for at in stated if on_floor[at]]:
        for at, level in enumerate(levels):
            source = min(sources, key=lambda it: (abs(levels[it] - level), abs(places[it] - places[at])))
            storeys[at] = stated[source] + level - levels[source]
    storeys[list(stated)] = list(stated.values())
    return storeys


def _storey_title(storey: int) -> str:
    return f"Storey {storey + 1}" if storey >= 0 else "Basement" + f" {-storey}" * (storey < -1)


def _plain_storeys(floors: Sequence[Floor]) -> dict[int, int]:
    """By group, the storeys of parts that were never joined: several rooms each, of like size, shot in turn."""
    parts = sorted(
        (it for it in floors if len(it.rooms) >= LEAST_ROOMS and len(it.spots) >= LEAST_VIEWS),
        key=lambda it: min(it.spots),
    )
    areas = [shapely.union_all([room.polygon for room in it.rooms]).convex_hull.area for it in parts]
    is_plain = (
        len(parts) > 1
        and len({it.group for it in floors}) == len(floors)
        and not any(it.is_stated or it.north for it in floors)
        and all(max(a.spots) < min(b.spots) for a, b in itertools.pairwise(parts))
        and min(areas) > LIKE_AREA * max(areas)
    )
    return {it.group: storey for storey, it in enumerate(parts)} if is_plain else {}


def with_titles(floors: Sequence[Floor], pictures: Sequence[str], corrections: Corrections) -> list[Floor]:
    folders, plain = folder_storeys(pictures), _plain_storeys(floors)

    def titled(floor: Floor) -> Floor:
        own = [pictures[view] for view in floor.spots]
        given = [picture for picture in own if corrections.titles.get(picture)]
        if given:
            title = corrections.titles[given[0]]
            overruled = [
                Unapplied("titles", picture, f"Its storey has the title that {given[0]} gives it.")
                for picture in given
                if corrections.titles[picture] != title
            ]
            return replace(floor, title=title, unapplied=[*floor.unapplied, *overruled])
        if floor.group in plain:
            return replace(
                floor, storey=plain[floor.group], title=_storey_title(plain[floor.group]), is_stated=True
            )
        if floor.is_stated:
            named = (folders[it][1] for it in own if it in folders and folders[it][0] == floor.storey)
            title = next(named, _storey_title(floor.storey))
            is_first = floor is next(it for it in floors if it.is_stated and it.storey == floor.storey)
            return replace(floor, title=title if is_first else f"{title}, part {floor.group + 1}")
        has_storeys = sum(it.group == floor.group for it in floors) > 1
        words = [f"Part {floor.group + 1}"] * (floor.group > 0) + [_storey_title(floor.storey)] * has_storeys
        return replace(floor, title=", ".join(words) or "Floor plan")

    return list(map(titled, floors))
