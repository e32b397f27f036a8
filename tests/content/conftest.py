import shutil
from pathlib import Path

import pytest
import torch

from torch_rcs._input.content.embed import Embedded
from torch_rcs._input.content.encoders import resolve


@pytest.fixture
def stored():
    """Two tiny models with random weights, and selections that releases have saved."""
    return Path(__file__).parent / "fixtures"


@pytest.fixture
def texts_model(stored, tmp_path):
    """For sentence-transformers: it reads six tokens, and pools them by their maximum."""
    return Path(shutil.copytree(stored / "texts", tmp_path / "texts"))


@pytest.fixture
def features():
    def features(samples, embed, device="cpu"):
        return torch.tensor(Embedded(samples, resolve(embed, samples), torch.device(device))[:])

    return features
