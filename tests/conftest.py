import os

import pytest
import torch
from hypothesis import settings

# The problems here are small, and several test processes share the machine.
torch.set_num_threads(1)
os.environ["HF_HUB_OFFLINE"] = "1"

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def cache_folder(tmp_path_factory, monkeypatch):
    """Embeddings are cached apart from the user's, and from other tests'."""
    folder = tmp_path_factory.mktemp("cache")
    monkeypatch.setenv("TORCH_RCS_CACHE", str(folder))
    return folder
