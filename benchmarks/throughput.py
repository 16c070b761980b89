"""How many pairs a second a server answers, and how long a lone request takes."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor

from sccm.base.errors import SccmError
from sccm.benchmarks.local_server import LocalServer


def _seconds(server: LocalServer, body: bytes) -> float:
    start = time.perf_counter()
    code, content = server.match(body)
    if code != 200:
        raise SccmError(f"POST /match answered {code}: {content[:300]!r}")
    return time.perf_counter() - start


def lone_milliseconds(server: LocalServer, body: bytes, repeats: int = 9) -> float:
    return 1000 * statistics.median(_seconds(server, body) for _ in range(repeats))


def pairs_a_second(server: LocalServer, body: bytes, clients: int, seconds: float) -> float:
    """Each client asks again as soon as it is answered. A first round, in which graphs may be prepared, is not timed."""

    def ask_until(deadline: float) -> int:
        count = 0
        while not count or time.perf_counter() < deadline:
            _seconds(server, body)
            count += 1
        return count

    with ThreadPoolExecutor(clients) as pool:
        sum(pool.map(ask_until, [0] * clients))
        start = time.perf_counter()
        return sum(pool.map(ask_until, [start + seconds] * clients)) / (time.perf_counter() - start)
