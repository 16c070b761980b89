"""The viewer's files and the sample pair."""

from pathlib import Path

from fastapi import APIRouter, HTTPException
from fastapi.responses import FileResponse

from sccm import samples

VIEWER = Path(__file__).parent / "viewer"
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".jpg": "image/jpeg"}
_FILES = {path.name: path for path in (*VIEWER.iterdir(), samples.A, samples.B) if path.suffix in _TYPES}
_POLICY = "default-src 'self'; img-src 'self' blob: data:; base-uri 'none'; frame-ancestors 'none'"

router = APIRouter(include_in_schema=False)


@router.get("/viewer/{name}")
async def asset(name: str) -> FileResponse:
    if name not in _FILES:
        raise HTTPException(404, "There is no such file.")
    path = _FILES[name]
    return FileResponse(path, media_type=_TYPES[path.suffix], headers={"Content-Security-Policy": _POLICY})


@router.get("/")
async def viewer() -> FileResponse:
    return await asset("index.html")
