"""A real `sccm serve` process on a free loopback port, and a plain client for it."""

import contextlib
import http.client
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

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

    def megabytes(self, kind: str = "VmRSS") -> int:
        """Resident now, or with `VmHWM` at its peak (Linux only)."""
        return (
            int(Path(f"/proc/{self.process.pid}/status").read_text().split(f"{kind}:")[1].split()[0]) // 1024
        )


@contextlib.contextmanager
def local_server(*flags: str, **environment: str) -> Iterator[LocalServer]:
    command = [sys.executable, "-m", "sccm.cli", "serve", "--host", HOST, "--port", "0", *flags]
    with tempfile.NamedTemporaryFile() as file:
        variables = os.environ | {"SCCM_API_KEY": ""} | environment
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
