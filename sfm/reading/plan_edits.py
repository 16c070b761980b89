"""The edits of a plan that corrections.json can hold. Each is tied to a view, so that it follows that view."""

import cmath
import math
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Coordinate = Annotated[float, Field(gt=-1e7, lt=1e7)]
Point = tuple[Coordinate, Coordinate]  # x and z, as in plan.json
Positive = Annotated[float, Field(gt=1e-6, lt=1e6)]
Words = Annotated[str, Field(max_length=200)]
FeatureKind = Literal["door", "archway", "window", "stair up", "stair down"]


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_by_name=True, serialize_by_alias=True)


class Anchor(Strict):
    """Where a view stood in plan.json when the points were read."""

    view: str
    spot: Point
    yaw: Coordinate
    camera_height: Positive

    def local(self, point: Point) -> complex:
        """In the view's own frame, in camera heights."""
        way = complex(point[1] - self.spot[1], point[0] - self.spot[0])
        return way / cmath.rect(self.camera_height, math.radians(self.yaw))


class _Edit(Strict):
    anchor: Anchor


class MoveCorner(_Edit):
    do: Literal["corner"]
    room: Point  # inside it
    at: Point
    to: Point | None  # None removes the corner


class MoveWall(_Edit):
    do: Literal["wall"]
    room: Point
    at: Point
    to: Point


class MarkRoom(_Edit):
    do: Literal["drop", "outdoors", "indoors"]
    at: Point


class Name(_Edit):
    do: Literal["name"]
    at: Point
    text: Words


class Line(_Edit):
    do: Literal["split", "merge", "measure"]
    ends: tuple[Point, Point]


class Add(_Edit):
    do: Literal["add"]
    kind: FeatureKind
    ends: tuple[Point, Point]


class Change(_Edit):
    do: Literal["change"]
    at: Point
    kind: FeatureKind | None = None
    ends: tuple[Point, Point] | None = None


class Remove(_Edit):
    do: Literal["remove"]
    at: Point


Edit = Annotated[
    MoveCorner | MoveWall | MarkRoom | Name | Line | Add | Change | Remove, Field(discriminator="do")
]
