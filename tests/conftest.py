import os

import pytest
from hypothesis import settings

from sccm import Matcher
from sccm.models import as_export
from sccm.trainer.render.dataset import Recipe, render_split

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """A run starts from an empty cache, unless SCCM_TEST_CACHE names one to reuse."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("SCCM_")]:
            if name not in ("SCCM_TEST_CACHE", "SCCM_CHROMIUM"):
                patch.delenv(name)
        patch.setenv("SCCM_CACHE", os.environ.get("SCCM_TEST_CACHE") or str(tmp_path_factory.mktemp("cache")))
        patch.setenv("HF_HUB_OFFLINE", "1")
        patch.setenv("RAY_USAGE_STATS_ENABLED", "0")
        yield


@pytest.fixture(scope="session")
def export(private_cache):
    return as_export(None)


@pytest.fixture(scope="session")
def matcher(export):
    with Matcher(export.path, "cpu") as opened:
        yield opened


@pytest.fixture(scope="session")
def small_dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("small")
    render_split(Recipe(rows=128, views=3), root, "train", range(2))
    render_split(Recipe(rows=128, views=3), root, "val", range(2))
    return root
