import os
from contextlib import ExitStack

import pytest
import torch
from hypothesis import settings

from tests.sizes import route
from torch_rcs._input.content import encoders
from torch_rcs._input.content.encoders import recipe

# The problems here are small, and several test processes share the machine.
torch.set_num_threads(1)
# No model is downloaded, and none that this machine has is used. `.ci/newcomer` runs the real ones.
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["HF_HUB_CACHE"] = os.path.join(os.path.dirname(__file__), "no-models")

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def cache_folder(tmp_path_factory, monkeypatch):
    """Embeddings are cached apart from the user's, and from other tests'."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("TORCH_RCS_CACHE", str(folder))
    return folder


@pytest.fixture(autouse=True)
def packaged_defaults(request, monkeypatch):
    """The packaged encoders stand in for the defaults, unless a test has a `hub` of its own."""
    if "hub" not in request.fixturenames:
        recipes = [recipe.Recipe(name, "packaged") for name in recipe.PACKAGED]
        monkeypatch.setattr(encoders, "_default", lambda is_text, _: recipes[is_text])


@pytest.fixture
def take_route():
    """Sets the sizes of a route in `tests.sizes` for the rest of the test."""
    with ExitStack() as stack:
        yield lambda name: stack.enter_context(route(name))


@pytest.fixture(autouse=True)
def fixed_seed():
    """A test's random weights do not depend on which tests ran before it."""
    torch.manual_seed(0)
