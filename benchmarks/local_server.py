"""A real `sccm serve` process on a free loopback port, and a plain client for it."""

import contextlib
import http.client
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sccm.base.errors import SccmError

HOST = "127.0.0.1"
CONTENT_TYPE = "multipart/form-data; boundary=c0a8f3d2e91b47c6"
START_SECONDS = 900


def multipart(**parts: bytes | str) -> bytes:
    boundary = b"--" + CONTENT_TYPE.split("=")[1].encode()
    pieces = [
        b'%s\r\nContent-Disposition: form-data; name="%s"\r\n\r\n%s\r\n'
        % (boundary, name.encode(), content.encode() if isinstance(content, str) else content)
        for name, content in parts.items()
    ]
    return b"".join([*pieces, boundary, b"--\r\n"])


@dataclass(frozen=True)
class LocalServer:
    process: "subprocess.Popen[bytes]"
    port: int
    log: Path

    def begin(self, body: bytes, share: float = 1) -> http.client.HTTPConnection:
        """Send this share of a POST /match."""
        connection = http.client.HTTPConnection(HOST, self.port, timeout=START_SECONDS)
        headers = {"Content-Type": CONTENT_TYPE, "Content-Length": str(len(body))}
        connection.request("POST", "/match", body[: int(share * len(body))], headers)
        return connection

    def match(self, body: bytes) -> tuple[int, bytes]:
        with contextlib.closing(self.begin(body)) as connection:
            response = connection.getresponse()
            return response.status, response.read()

    def get(self, path: str) -> str:
        with contextlib.closing(
            http.client.HTTPConnection(HOST, self.port, timeout=START_SECONDS)
        ) as connection:
            connection.request("GET", path)
            return connection.getresponse().read().decode()

    def info(self) -> Any:
        return json.loads(self.get("/info"))

    def workers(self) -> list[int]:
        """The ids of the server's worker processes, and of those that own its GPUs (Linux only)."""
        found = []
        for status in Path("/proc").glob("[0-9]*/status"):
            with contextlib.suppress(OSError):  # it has ended
                is_child = f"\nPPid:\t{self.process.pid}\n" in status.read_text()
                if is_child and b"LokyProcess" in status.with_name("cmdline").read_bytes():
                    found.append(int(status.parent.name))
        return sorted(found)

    def megabytes(self, kind: str = "VmRSS") -> int:
        """Of the server and its workers together: resident now, or with `VmHWM` at their peaks (Linux only)."""
        total = 0
        for number in (self.process.pid, *self.workers()):
            with contextlib.suppress(OSError, IndexError):  # it has ended
                total += int(Path(f"/proc/{number}/status").read_text().split(f"{kind}:")[1].split()[0])
        return total // 1024


@contextlib.contextmanager
def local_server(*flags: str, module: str = "", **environment: str) -> Iterator[LocalServer]:
    """A `module` is run in place of `sccm serve`."""
    command = [sys.executable, "-m", *([module] if module else ["sccm.cli", "serve"]), *flags]
    with tempfile.NamedTemporaryFile() as file:
        variables = os.environ | {"SCCM_API_KEY": "", "SCCM_HOST": HOST, "SCCM_PORT": "0"} | environment
        process, log = subprocess.Popen(command, stderr=file, env=variables), Path(file.name)
        try:
            deadline = time.monotonic() + START_SECONDS
            while not (ready := re.search(r"Ready on http://[\d.]+:(\d+)", log.read_text())):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise SccmError(f"The server did not start: {log.read_text()[-2000:]}")
                time.sleep(0.1)
            yield LocalServer(process, int(ready[1]), log)
        finally:
            process.kill()
            process.wait()
