"""The request's fields and the responses, as OpenAPI describes them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from sccm.runtime.options import WARP_ROWS
from sccm.runtime.pipeline import MAX_MATCHES, Quality
from sccm.runtime.reading.panorama import Partial
from sccm.runtime.writing.result import WARNINGS, Status

FILE_PARTS = {
    "image_a": "An equirectangular panorama: JPEG, PNG, TIFF, WebP, AVIF or HEIC.",
    "image_b": "The other panorama. It may differ in size.",
    "mask_a": "Black means ignore. Any size; it covers image_a.",
    "mask_b": "The same for image_b.",
}
REQUIRED_PARTS = ("image_a", "image_b")
MOST_OTHERS = 64
Pixel = Annotated[list[float], Field(min_length=2, max_length=2)]
Vector = Annotated[list[float], Field(min_length=3, max_length=3)]


class MatchFields(BaseModel):
    model_config = ConfigDict(extra="forbid")

    num_matches: int = Field(2000, ge=0, le=MAX_MATCHES, description="At most this many matches.")
    seed: int = Field(0, description="Same inputs and seed, same answer.")
    quality: Quality = Field("standard", description="`fast` is one pass for roughly upright cameras.")
    format: Literal["json", "npz"] = "json"
    dense: bool = Field(True, description="`false` leaves out the warp and the certainty.")
    full_sphere: bool = Field(False, description="A picture that is not 2:1 still covers 360 x 180 degrees.")
    partial: Partial | None = Field(
        None,
        description="What an untagged full circle that is wider than 2:1 leaves out; a drone's is `no_sky`.",
    )
    ignore_below: float | None = Field(
        None, ge=0, le=90, description="Ignore everything more than this many degrees under the horizon."
    )
    photo_a: bool = Field(False, description="image_a is an ordinary photograph.")
    photo_b: bool = Field(False, description="image_b is one.")
    fov_a: float | None = Field(
        None, ge=10, le=140, description="Degrees across photograph A's width, if EXIF lacks them."
    )
    fov_b: float | None = Field(None, ge=10, le=140, description="The same for B.")
    warp_rows: int | None = Field(
        None,
        ge=WARP_ROWS[0],
        le=WARP_ROWS[1],
        description="The rows of the warp and the certainty that come back.",
    )
    symmetric: bool = Field(False, description="Also return the warp from B to A.")
    previews: bool = Field(
        False, description="With `json`, also return both pictures as placed on the sphere."
    )
    points_a: str = Field("", description="Pixels of A to find in B, as JSON: [[x, y], ...].")


class ManyFields(MatchFields):
    format: Literal["json"] = "json"
    dense: bool = Field(False, description="`true` adds the warps and the certainties.")


class PackedArray(BaseModel):
    dtype: Literal["float32"]
    shape: list[int]
    data: str = Field(description="Little-endian values in row-major order, as base64.")


class MatchResponse(BaseModel):
    version: int
    model_sha256: str = Field("", description="Of the checkpoint that answered, as in /info.")
    status: Status
    score: float = Field(ge=0, le=1, description="How surely the two show the same place.")
    rays_a: list[Vector] = Field(description="Unit rays: x right, y down, z forward.")
    rays_b: list[Vector]
    pixels_a: list[Pixel] = Field(description="In the upload; the first pixel's centre is (0.5, 0.5).")
    pixels_b: list[Pixel]
    confidence: list[float]
    inliers: list[bool] = Field(description="The matches that agree with the pose.")
    rotation: list[Vector] | None = Field(description="X_b = rotation @ X_a + translation.")
    translation: Vector | None = Field(description="Of length 1; only when the status is `ok`.")
    pose_confidence: float | None = Field(description="The chance that the pose is within 5 degrees.")
    warnings: list[str] = Field(
        description=" ".join(f"`{name}`: {words}" for name, words in WARNINGS.items())
    )
    warp: PackedArray | None = Field(description="(H, W, 2): each cell of A's sphere as (u, v) in B.")
    certainty: PackedArray | None = Field(description="(H, W), from 0 to 1.")
    warp_ba: PackedArray | None
    certainty_ba: PackedArray | None
    points_b: list[Pixel] | None = Field(description="Where `points_a` lie in B.")
    points_certainty: list[float] | None
    fov_a: float | None = Field(
        None, description="For a photograph: its degrees across, as given or estimated."
    )
    fov_b: float | None = None
    preview_a: str | None = Field(None, description="With `previews`: a JPEG of the whole sphere, as base64.")
    preview_b: str | None = None


class Problem(BaseModel):
    detail: str = Field(description="The part at fault, the cause and the remedy.")
    code: str = Field("", description="A stable word for the kind of fault.")


class Refused(BaseModel):
    error: Problem


class ManyResponse(BaseModel):
    results: list[MatchResponse | Refused]


class Health(BaseModel):
    status: Literal["ok"] = "ok"


class Limits(BaseModel):
    file_bytes: int
    pixels: int
    matches: int
    queue: int
    others: int = 0
    job_files: int = 0
    job_bytes: int = 0
    job_queue: int = 0
    job_hours: float = 0


class Info(BaseModel):
    version: str
    model: str
    model_sha256: str
    precision: str
    backend: str
    device: str
    workers: int = 1
    limits: Limits


def problems(**reasons: str) -> dict[int | str, dict[str, Any]]:
    """OpenAPI responses from keywords such as `_401="No key"`."""
    return {int(code[1:]): {"model": Problem, "description": reason} for code, reason in reasons.items()}


def match_request(many: bool = False) -> dict[str, Any]:
    """The body is streamed by hand, so FastAPI cannot describe it by itself."""
    files = {
        name: {"type": "string", "format": "binary", "description": text} for name, text in FILE_PARTS.items()
    }
    several = (
        {"image_b": {"type": "array", "items": files["image_b"], "maxItems": MOST_OTHERS}} if many else {}
    )
    schema = {
        "title": "ManyRequest" if many else "MatchRequest",
        "type": "object",
        "required": list(REQUIRED_PARTS),
        "properties": files
        | several
        | (ManyFields if many else MatchFields).model_json_schema()["properties"],
        "additionalProperties": False,
    }
    return {"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": schema}}}}
