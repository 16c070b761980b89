"""Rendering more training scenes on spare cores while a run trains."""

import collections
import functools
import multiprocessing
import os
import shutil
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path

import cv2

from sccm.base.progress import say
from sccm.trainer.render.dataset import Recipe, render_scene, scene_folder
from sccm.trainer.scenes import PosedScene, read_scene

SCENE_BYTES_A_PIXEL = 30  # of one panorama, for a scene of a dozen


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the run ends its workers once it has saved
    threading.Thread(target=_follow_parent, daemon=True).start()
    cv2.setNumThreads(1)
    if hasattr(os, "nice"):
        os.nice(10)


class BackgroundRenderer:
    """Renders those of the numbered scenes that are missing, as many as half of the free disk holds."""

    def __init__(self, recipe: Recipe, root: Path, indices: range, workers: int) -> None:
        folders = {index: scene_folder(recipe, root, "train", index) for index in indices}
        room = shutil.disk_usage(root).free // (2 * indices.step * SCENE_BYTES_A_PIXEL * 2 * recipe.rows**2)
        missing = [index for index, folder in folders.items() if not folder.exists()]
        if len(missing) > room:
            say(f"The disk has room for only {room} of {len(missing)} more scenes.")
        self._done = collections.deque[Path]()
        self._pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_worker)
        self._failure: BaseException | None = None
        for index in missing[:room]:
            future = self._pool.submit(render_scene, recipe, root, "train", index)
            future.add_done_callback(functools.partial(self._note, folders[index]))

    def _note(self, folder: Path, future: Future[None]) -> None:
        if future.cancelled():
            return
        if not (error := future.exception()):
            self._done.append(folder)
        elif not self._failure:
            self._failure = error
            say(f"{folder} could not be rendered ({error}). Training goes on with the scenes that there are.")

    def finished(self) -> list[PosedScene]:
        """The scenes that have arrived since the last call."""
        return [read_scene(self._done.popleft()) for _ in range(len(self._done))]

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
