import os
import shutil

import pytest
from hypothesis import settings
from playwright.sync_api import sync_playwright

from sccm import Matcher
from sccm.models import as_export
from sccm.trainer.render.dataset import Recipe, render_split

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_configure():
    """Each parallel worker keeps to its share of the cores, since thread pools that share one mostly wait."""
    if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(os, "sched_setaffinity"):
        cores, count = sorted(os.sched_getaffinity(0)), int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
        os.sched_setaffinity(0, cores[int(worker.removeprefix("gw")) % len(cores) :: count])
        for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ[name] = str(len(os.sched_getaffinity(0)))


def pytest_collection_modifyitems(items):
    """The longest files start first, so that no worker is left with one of them at the end."""
    longest = {"engines", "paper", "collection", "products", "pages", "home", "server", "training", "viewer"}
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in longest)


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """A run starts from an empty cache, unless SCCM_TEST_CACHE names one to reuse."""
    base = tmp_path_factory.getbasetemp()
    empty = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"  # workers share one bake
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("SCCM_")]:
            if name not in ("SCCM_TEST_CACHE", "SCCM_CHROMIUM"):
                patch.delenv(name)
        patch.setenv("SCCM_CACHE", os.environ.get("SCCM_TEST_CACHE") or str(empty))
        patch.setenv("SCCM_DATA", str(base / "jobs"))
        patch.setenv("HF_HUB_OFFLINE", "1")
        patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        yield


@pytest.fixture(scope="session")
def export(private_cache):
    return as_export(None)


@pytest.fixture(scope="session")
def matcher(private_cache):
    with Matcher(None, "cpu") as opened:
        yield opened


@pytest.fixture(scope="module")
def browser():
    names = "chromium", "chromium-browser", "google-chrome"
    if not (
        chromium := os.environ.get("SCCM_CHROMIUM") or next(filter(None, map(shutil.which, names)), None)
    ):
        pytest.skip("Chromium is not installed")
    offline = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=offline)


@pytest.fixture(scope="session")
def small_dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("small")
    render_split(Recipe(rows=128, views=3), root, "train", range(2))
    render_split(Recipe(rows=128, views=3), root, "val", range(2))
    return root
