"""Progress for long work: a bar on a terminal, a line now and then in a log."""

import time
from collections.abc import Iterable, Iterator
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

T = TypeVar("T")
LOG_EVERY_SECONDS = 20
# File names are users' text, so Rich must not read markup in them.
console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def printable(text: str) -> str:
    """Control characters in users' names must not reach a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(message: str) -> None:
    console.print(printable(message))


class Bar:
    def __init__(self, label: str, total: float, done: float = 0, quiet: bool = False) -> None:
        self._label, self._total, self._first, self._quiet = label, total, done, quiet
        self._started = self._logged = time.monotonic()
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeRemainingColumn(),
            TextColumn("{task.fields[note]}", markup=False),
            console=console,
            disable=quiet or not console.is_terminal,
        )
        self._task = self._bar.add_task(label, total=total, note="")
        self._bar.update(self._task, completed=done)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def update(self, done: float, note: str = "") -> None:
        self._bar.update(self._task, completed=done, note=note)
        now = time.monotonic()
        due = now - self._logged > LOG_EVERY_SECONDS and done > self._first
        if due and not self._quiet and not console.is_terminal:
            left = (now - self._started) * (self._total - done) / (done - self._first)
            say(f"{self._label} {done / self._total:.0%}, {left / 60:.1f} min left {note}".rstrip())
            self._logged = now


def track(items: Iterable[T], label: str, total: int) -> Iterator[T]:
    with Bar(label, total) as bar:
        for done, item in enumerate(items, 1):
            yield item
            bar.update(done, f"{done}/{total}")
