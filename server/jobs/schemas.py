"""The jobs' fields and responses, as OpenAPI describes them."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from sccm.runtime.options import Options, Quality
from sccm.runtime.reading.panorama import Partial
from sccm.server.jobs.store import State
from sccm.sfm.config import KEYPOINTS, ReconstructionOptions, offset_seconds

_FILE = {"type": "string", "format": "binary"}
IMAGES = {
    "images": {"type": "array", "items": _FILE, "description": "Panoramas, and any masks named after them."}
}
FILES = IMAGES | {
    "video": _FILE | {"description": "A stitched MP4 or MOV, in place of `images`."},
    "links": _FILE
    | {"description": "As for `--links`: our JSON, a Pannellum configuration or Marzipano's data.js."},
    "gpx": _FILE
    | {"description": "As for `--gpx`: a GPS track, which gives positions by the pictures' times."},
}
PICTURES = {
    "pictures": {"type": "array", "items": _FILE, "description": "Panoramas or ordinary photographs."}
}


class JobFields(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    camera_height: float | None = Field(None, gt=0, lt=1e4, description="The lens's metres over the floor.")
    tour: bool = Field(True, description="It implies `plan` and `dense`.")
    plan: bool = True
    dense: bool = False
    pinhole: bool = False
    quality: Quality = "standard"
    pairs: Literal["auto", "all", "sequential", "gps", "retrieval"] = "auto"
    neighbours: int = Field(4, ge=1, le=50)
    keypoints: int = Field(2000, ge=KEYPOINTS[0], le=KEYPOINTS[1])
    full_sphere: bool = False
    partial: Partial | None = None
    ignore_below: float | None = Field(None, ge=0, le=90)
    gpx_offset: str | None = Field(
        None, description="How far the camera's clock is ahead of `gpx`: +02:00, or seconds."
    )
    geotag: bool = Field(False, description="Copies of the pictures, with corrected positions and headings.")

    def checked(self) -> dict[str, Any]:
        ReconstructionOptions(Options(full_sphere=self.full_sphere, partial=self.partial))
        offset_seconds(self.gpx_offset)
        return self.model_dump()


class LocateFields(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    fov: float | None = Field(None, ge=10, le=140, description="Degrees across the photographs' width.")


class NoFields(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Accepted(BaseModel):
    id: str


class JobStatus(BaseModel):
    id: str
    state: State
    stage: str
    progress: float = Field(ge=0, le=1)
    seconds_left: float | None = None
    revision: int = Field(description="It rises whenever its pictures or corrections are changed.")
    expires: float = Field(description="When it is removed unless it is changed again, in Unix time.")
    files: str = Field(description="The path under which its files are served to a browser, with no key.")
    pictures: list[str]
    has_result: bool = Field(
        False, description="Whether a run has finished. Its result is served in any state."
    )
    report: dict[str, Any] | None = Field(None, description="report.json, once it is done.")
    error: str | None = None


class Listing(BaseModel):
    jobs: dict[str, State]


class Located(BaseModel):
    pictures: dict[str, dict[str, Any] | None]


def multipart(files: dict[str, Any], fields: type[BaseModel]) -> dict[str, Any]:
    """The body is streamed by hand, so FastAPI cannot describe it by itself."""
    schema = {
        "type": "object",
        "properties": files | fields.model_json_schema()["properties"],
        "additionalProperties": False,
    }
    return {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": schema}}}}
