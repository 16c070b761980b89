"""The views' places on Earth."""

from pathlib import Path

from sccm.base.files import stamp, write_json
from sccm.geometry.sphere import to_uv
from sccm.sfm.alignment import to_degrees
from sccm.sfm.reconstruction import Reconstruction

GEOJSON = "positions.geojson"


def write_geojson(groups: list[Reconstruction], path: Path) -> None:
    """Of the groups that GPS has placed."""
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": place[::-1].tolist()},
            "properties": {
                "name": group.images.files[view].name,
                "group": number,
                "heading": round(float(180 * to_uv(pose.rotation[2])[0] % 360), 2),
            },
        }
        for number, group in enumerate(groups)
        if group.origin
        for (view, pose), place in zip(
            group.poses.items(), to_degrees(group.centres, group.origin), strict=True
        )
    ]
    write_json(path, stamp("positions", 1) | {"type": "FeatureCollection", "features": features})
