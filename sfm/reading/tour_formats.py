"""The scenes and hotspots of other programs' tours: Pannellum, Marzipano, krpano and Photo Sphere Viewer."""

import math
import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from sccm.base.errors import InputError
from sccm.sfm.reading.picture_names import LONGEST_LOOSE_NAME, text_of

READ = "a Pannellum configuration, Marzipano's data.js, krpano's tour.xml or Photo Sphere Viewer's nodes"
_RADIAN = 180 / math.pi
_CUBE_FACE = re.compile(r"[_.-]?(?:front|f|%s|\{f\})?\.\w{3,4}$", re.IGNORECASE)


@dataclass(frozen=True)
class Hotspot:
    target: str  # a scene's key
    yaw: float | None = None  # the longitude in the scene's picture
    pixel: tuple[float, float] | None = None  # in place of that


@dataclass(frozen=True)
class Scene:
    key: str
    picture: str  # its path in the tour, or nothing
    labels: list[object]  # its id, its title and so on
    hotspots: list[Hotspot] = field(default_factory=list)


def degrees_of(value: Any, unit: float = 1.0) -> float | None:
    if value is None or value == "":
        return None
    try:
        degrees = math.nan if isinstance(value, bool) else float(value) * unit
    except (TypeError, ValueError, OverflowError):
        degrees = math.nan
    if not abs(degrees) <= 720:
        raise InputError(f"{reprlib.repr(value)} is no yaw. Give degrees from -180 to 180, or leave it out.")
    return (degrees + 180) % 360 - 180


def objects_of(value: Any, what: str) -> list[dict[str, Any]]:
    if not isinstance(value, list) or not all(isinstance(item, dict) for item in value):
        raise InputError(f'"{what}" must be a list of objects.')
    return value


def _get(content: Any, key: str) -> Any:
    """In any letter case, since `sceneID` and `hotspots` are common."""
    items = content.items() if isinstance(content, dict) else ()
    return next((value for name, value in items if name.lower() == key.lower()), None)


def _numbers(*values: Any) -> bool:
    return all(isinstance(value, int | float) and abs(value) < 1e9 for value in values)


def _path(value: Any) -> str:
    """A script may put it together, as in `base + 'hall.jpg'` or `${base}hall.jpg`."""
    text = text_of(value)[: LONGEST_LOOSE_NAME + 1]
    if joined := re.search(r"""\+\s*+["'`]([^"'`]++)["'`]\s*+$""", text):
        text = joined[1]
    return unquote(re.sub(r"\$\{[^{}]*+\}", "/", text).partition("?")[0])


def _is_turned(*angles: Any) -> bool:
    """The sense of a viewer's own turn of the picture differs between its releases, so those bearings are left out."""
    return any(re.search("[1-9]", str(angle)) for angle in angles if angle)


def _in_the_picture(yaw: float | None, rotation: Any) -> float | None:
    """Our own tours' cubes face the world's z. `rotation` takes the world to the picture."""
    rows = rotation if isinstance(rotation, list) and len(rotation) == 9 else None
    if yaw is None or not rows or not _numbers(*rows):
        return None
    x, z = (rows[at] * math.sin(yaw / _RADIAN) + rows[at + 2] * math.cos(yaw / _RADIAN) for at in (0, 6))
    return math.degrees(math.atan2(x, z))


def _pannellum(content: dict[str, Any]) -> Iterator[Scene]:
    objects_of([*content["scenes"].values()], "scenes")
    for key, scene in content["scenes"].items():
        faces, ours = scene.get("cubeMap"), scene.get("sccm")
        front = _path(faces[0]) if isinstance(faces, list) and faces else ""
        is_ours = bool(ours) or (content.get("format") == "sccm-pannellum" and bool(front))
        picture = _path(_get(ours, "picture") or scene.get("panorama"))
        tiles = _path(_get(scene.get("multiRes"), "basePath")) or _CUBE_FACE.sub("", front)
        spots = [
            Hotspot(text_of(to), _in_the_picture(yaw, _get(ours, "rotation")) if is_ours else yaw)
            for spot in objects_of(_get(scene, "hotSpots") or [], "hotSpots")
            if (to := _get(spot, "sceneId")) is not None
            for yaw in [degrees_of(spot.get("yaw"))]
        ]
        base = _path(scene.get("basePath"))
        path = f"{base}/{picture}" if base and picture else picture
        yield Scene(key, path, [tiles, key, scene.get("name"), scene.get("title")], spots)


def _marzipano(scenes: Any) -> Iterator[Scene]:
    for scene in objects_of(scenes, "scenes"):
        spots = [
            Hotspot(text_of(spot["target"]), degrees_of(spot.get("yaw"), _RADIAN))
            for spot in objects_of(scene.get("linkHotspots") or [], "linkHotspots")
            if spot.get("target") is not None
        ]
        key = text_of(scene.get("id"))  # a number and the file's name
        labels = [re.sub(r"^\d+-", "", key), key, scene.get("name"), scene.get("title")]
        yield Scene(key, _path(scene.get("panorama")), labels, spots)


def _sphere_viewer_hotspot(link: dict[str, Any], node: dict[str, Any]) -> Hotspot:
    """Up to release 4, the position stood in the link itself, under other names."""
    place = link["position"] if isinstance(link.get("position"), dict) else link
    target, data = text_of(_get(link, "nodeId")), node.get("panoData")
    angle = place.get("yaw", place.get("longitude"))
    x, y = (_get(place, f"texture{axis}") or _get(place, axis) for axis in "xy")
    if angle is None and _numbers(x, y):
        width, left = (
            _get(data, "fullWidth") or _get(node.get("panorama"), "width"),
            _get(data, "croppedX") or 0,
        )
        is_sized = _numbers(width, left) and width >= 1
        return (
            Hotspot(target, (x + left) / width * 360 % 360 - 180)
            if is_sized
            else Hotspot(target, None, (x, y))
        )
    if _is_turned(_get(node.get("sphereCorrection"), "pan"), _get(data, "poseHeading")):
        return Hotspot(target)
    if isinstance(angle, str):
        number, unit = re.split(r"(deg|rad|$)", angle[:50], maxsplit=1)[:2]
        return Hotspot(target, degrees_of(number, 1 if unit == "deg" else _RADIAN))
    return Hotspot(target, degrees_of(angle, _RADIAN))


def _sphere_viewer(nodes: Any) -> Iterator[Scene]:
    for node in objects_of(nodes, "nodes"):
        links = objects_of(node.get("links") or [], "links")
        spots = [_sphere_viewer_hotspot(link, node) for link in links if _get(link, "nodeId") is not None]
        key = text_of(node.get("id"))
        yield Scene(key, _path(node.get("panorama")), [key, node.get("name"), node.get("caption")], spots)


def _krpano(root: Element) -> Iterator[Scene]:
    """Its names ignore letter case. A hotspot names its scene in `linkedscene`, or in the action that it calls."""
    scenes = [part for part in root if part.tag.lower() == "scene"]
    keys = {text_of(_get(scene.attrib, "name")).lower() for scene in scenes}
    for scene in scenes:
        parts = [(part.tag.lower(), {k.lower(): v for k, v in part.items()}) for part in scene.iter()]
        is_turned = _is_turned(*(part.get("prealign", "").split("|")[1:2] for _, part in parts))
        picture, spots = "", []
        for tag, part in parts:
            url = _path(part.get("url") or part.get("thumburl")) * (tag != "hotspot")
            if not picture and (".tiles/" in url or tag == "sphere"):
                picture = url.partition(".tiles/")[0]
            called = (word.strip() for word in re.split(r"""[(),;'"]""", part.get("onclick", "").lower()))
            target = part.get("linkedscene", "").lower() or next((it for it in called if it in keys), "")
            if tag == "hotspot" and target:
                spots.append(Hotspot(target, None if is_turned else degrees_of(part.get("ath"))))
        key, title = parts[0][1].get("name", "").lower(), parts[0][1].get("title")
        yield Scene(key, picture, [key.removeprefix("scene_"), key, title], spots)


def scenes_of(content: Any) -> list[Scene] | None:
    """None if it is no tour."""
    if isinstance(content, Element):
        return list(_krpano(content))
    if isinstance(content, list):
        first = content[0] if content and isinstance(content[0], dict) else {}
        return (
            list(_sphere_viewer(content))
            if "from" not in first and {"panorama", "links"} & set(first)
            else None
        )
    if not isinstance(content, dict) or "links" in content:
        return None
    if isinstance(scenes := content.get("scenes"), dict | list):
        return list(_pannellum(content) if isinstance(scenes, dict) else _marzipano(scenes))
    return list(_sphere_viewer(content["nodes"])) if "nodes" in content else None
