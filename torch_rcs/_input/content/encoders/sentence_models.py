"""A sentence-transformers model, run by that library with its own length, prompts and layers."""

import json
from pathlib import Path
from typing import Any

import transformers
from sentence_transformers import SentenceTransformer
from torch import Tensor

from torch_rcs._input.content.encoders import huggingface
from torch_rcs._input.content.encoders.huggingface import options_for, quietly
from torch_rcs._input.content.encoders.network import Network
from torch_rcs._input.content.encoders.recipe import DEFAULTS, Recipe


def fetch(name: str, commit: str, is_text: bool) -> None:
    """Have the library download what it needs of a model. It runs no code from the hub."""
    with quietly():
        SentenceTransformer(name, revision=commit, device="cpu")


def load(recipe: Recipe, folder: str, is_text: bool, precision: str) -> Network:
    """From a model's files."""
    modules = json.loads(Path(folder, "modules.json").read_bytes())
    for module in modules:
        if not module["type"].startswith("sentence_transformers."):
            raise ValueError(
                f"it would run its own code ({module['type']}); if you trust that, load it "
                "yourself and give the SentenceTransformer as embed"
            )
    model = SentenceTransformer(folder, device="cpu", model_kwargs=options_for(precision))
    inner = getattr(model[0], "auto_model", None)
    # The library does not say whether weights were missing, so transformers is asked again.
    is_plain = isinstance(inner, transformers.PreTrainedModel)
    if is_plain and recipe.name not in DEFAULTS:
        huggingface.whole_model(type(inner), str(Path(folder, modules[0]["path"])))
    return _Sentences(model, is_text)


class _Sentences(Network):
    def __init__(self, model: Any, is_text: bool) -> None:
        self.model = self.sentences = model
        tokenizer = getattr(model, "tokenizer", None) if is_text else None
        if isinstance(tokenizer, transformers.PreTrainedTokenizerBase):
            huggingface.check_tokenizer(tokenizer)
            self.tokenizer, self.tokens = tokenizer, min(model.max_seq_length or 2**15, 2**15)

    def features(self, items: list[Any]) -> Tensor:
        return self.sentences.encode(
            items, batch_size=len(items), convert_to_tensor=True, show_progress_bar=False
        )


around = _Sentences  # a model in memory, which is left as it is
