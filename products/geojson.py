"""The views' places on Earth."""

import math
from pathlib import Path

from sccm.base.files import stamp, write_json
from sccm.sfm.adjusting.alignment import on_earth
from sccm.sfm.reconstruction import Reconstruction

GEOJSON = "positions.geojson"


def write_geojson(groups: list[Reconstruction], path: Path) -> None:
    """Of the groups that GPS has placed."""
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [fix.longitude, fix.latitude]},
            "properties": {
                "name": group.images.files[view].name,
                "group": number,
                "heading": round(heading, 2) % 360,
                "altitude": None if math.isnan(fix.altitude) else round(fix.altitude, 2),
            },
        }
        for number, group in enumerate(groups)
        for view, (fix, heading) in on_earth(group).items()
    ]
    write_json(path, stamp("positions", 1) | {"type": "FeatureCollection", "features": features})
