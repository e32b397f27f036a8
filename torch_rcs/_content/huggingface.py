"""A Hugging Face model as an encoder. No code that comes with a model is run."""

import json
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor
from transformers.utils import cached_file

_TOKENS = 512  # of a text, unless the model takes fewer
_PER_TOKEN = 20  # characters; more than any token has, so the rest need not be split


class HuggingFace:
    """Joint models give their projection, text models a pooling, and image models their own."""

    side, batch = 384, 32

    def __init__(self, name: str, is_text: bool, device: torch.device) -> None:
        self.is_text, self.device = is_text, device
        kind: Any = transformers.AutoTokenizer if is_text else transformers.AutoImageProcessor
        try:
            with torch.random.fork_rng([]):
                model = transformers.AutoModel.from_pretrained(name, trust_remote_code=False)
            self.prepare = kind.from_pretrained(name, trust_remote_code=False)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{name} cannot be loaded as a Hugging Face model for "
                f"{'texts' if is_text else 'pictures'}; give its name or its folder "
                f"({str(error).strip().partition(chr(10))[0]})"
            ) from error
        joint = getattr(model, f"get_{'text' if is_text else 'image'}_features", None)
        if joint is None and (model.main_input_name == "input_ids") != is_text:
            raise ValueError(
                f"the encoder {name} does not take {'text' if is_text else 'pictures'}"
            )
        model.float().eval().to(device)
        self.is_joint = joint is not None
        self.model = joint or (model.get_encoder() if model.config.is_encoder_decoder else model)
        positions = getattr(model.config.get_text_config(), "max_position_embeddings", _TOKENS)
        self.tokens = min(_TOKENS, positions, getattr(self.prepare, "model_max_length", _TOKENS))
        self.pooling = _pooling(name)
        if is_text and self.prepare.pad_token is None:
            self.prepare.pad_token = self.prepare.eos_token
        stamps = [(x.name, x.stat().st_mtime_ns) for x in sorted(Path(name).glob("*.*"))]
        self.identity = str((name, is_text, getattr(model.config, "_commit_hash", None), stamps))

    def __call__(self, items: list[Any]) -> Tensor:
        if self.is_text:
            inputs = self.prepare(
                [text[: _PER_TOKEN * self.tokens] for text in items],
                padding="max_length" if self.is_joint else True,  # SigLIP reads the last place
                padding_side="right",
                truncation=True,
                max_length=self.tokens,
                return_tensors="pt",
            )
            if self.is_joint:  # whose text model takes none
                inputs.pop("token_type_ids", None)
        else:
            inputs = self.prepare(items, return_tensors="pt")
        output = self.model(**inputs.to(self.device))
        if isinstance(output, Tensor):
            return output
        if self.is_text and not self.is_joint:
            return self._pooled(output.last_hidden_state, inputs["attention_mask"])
        hidden = output.last_hidden_state
        if self.is_joint or hidden.ndim != 3:
            return output.pooler_output.flatten(1)
        return hidden.mean(1)  # a classifier's checkpoint leaves the pooler's weights random

    def _pooled(self, hidden: Tensor, mask: Tensor) -> Tensor:
        lengths = mask.sum(1, keepdim=True).clamp(min=1)
        if self.pooling == "cls":
            return hidden[:, 0]
        if self.pooling == "lasttoken":
            return hidden.take_along_dim(lengths[..., None] - 1, 1)[:, 0]
        return (hidden * mask[..., None]).sum(1) / lengths


def _pooling(name: str) -> str:
    """As a sentence-transformers model states it; otherwise the mean."""
    try:
        stated = json.loads(Path(cached_file(name, "1_Pooling/config.json") or "").read_bytes())
    except (OSError, ValueError):
        return "mean"
    flags = {"cls": "pooling_mode_cls_token", "lasttoken": "pooling_mode_lasttoken"}
    chosen = (mode for mode, flag in flags.items() if stated.get(flag))
    return next(chosen, str(stated.get("pooling_mode", "mean")))
