"""The two pages' files, and the samples that they offer."""

from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from sccm import samples

VIEWER = Path(__file__).parent / "viewer"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".jpg": "image/jpeg"}
_SERVED = (*VIEWER.iterdir(), *(VIEWER.parent / "jobs/page").iterdir(), samples.A, samples.B, *samples.SHOOT)
_FILES = {path.name: path for path in _SERVED if path.suffix in _TYPES}
_POLICY = "default-src 'self'; img-src 'self' blob: data:; base-uri 'none'; frame-ancestors 'none'"

router = APIRouter(include_in_schema=False)


@router.get("/viewer/{name}")
async def asset(name: str) -> FileResponse:
    if name not in _FILES:
        raise HTTPException(404, "There is no such file.")
    path = _FILES[name]
    return FileResponse(path, media_type=_TYPES[path.suffix], headers={"Content-Security-Policy": _POLICY})


@router.get("/viewer/sample/shoot")
async def sample_shoot() -> dict[str, object]:
    return {"pictures": [path.name for path in samples.SHOOT], "camera_height": samples.shoot_camera_height()}


@router.get("/place")
async def place_page() -> FileResponse:
    return await asset("place.html")


@router.get("/")
async def viewer() -> FileResponse:
    return await asset("index.html")
