"""A transformers model as an encoder. No code that comes with a model is run."""

import copy
import json
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub import hf_hub_download, utils
from huggingface_hub.errors import EntryNotFoundError
from torch import Tensor

from torch_rcs._input.content.encoders.hub import silenced
from torch_rcs._input.content.encoders.network import PER_TOKEN, Network
from torch_rcs._input.content.encoders.recipe import Recipe

_POOLING = "1_Pooling/config.json"
_UNREAD = ("pooler.dense", "mask_token")  # weights that a checkpoint may lack


def fetch(name: str, commit: str, is_text: bool) -> None:
    """Have transformers download what it needs of a model."""
    with quietly():
        transformers.AutoModel.from_pretrained(name, revision=commit, trust_remote_code=False)
        _preparer(name, is_text, commit)
    with suppress(EntryNotFoundError):
        hf_hub_download(name, _POOLING, revision=commit)


def load(recipe: Recipe, folder: str, is_text: bool, precision: str) -> Network:
    """From a model's files."""
    model = whole_model(transformers.AutoModel, folder, **options_for(precision))
    _check_kind(model, is_text)
    if is_text:
        return _Texts(model, _preparer(folder, is_text), _pooling(folder))
    network = _Pictures(model, _preparer(folder, is_text), recipe.side)
    if recipe.runner == "patch-mean":  # for selections that were saved with it
        network.side, network.reads_patches = Network.side, True
    elif hasattr(model.config, "mask_ratio"):
        model.config.mask_ratio = 0.0
    return network


def around(held: Any, is_text: bool) -> Network:
    """From a model or a pipeline in memory, which is left as it is."""
    model: Any = held if isinstance(held, torch.nn.Module) else held.model
    model = model if _joint(model, is_text) else model.base_model
    _check_kind(model, is_text)
    if getattr(model.config, "mask_ratio", 0):
        raise ValueError("it hides patches at random; load it with mask_ratio=0")
    prepare = getattr(held, "tokenizer" if is_text else "image_processor", None)
    if prepare is None:
        if not held.config.name_or_path:
            raise ValueError("it does not say where it is from; give it as a pipeline")
        prepare = _preparer(held.config.name_or_path, is_text)
    return _Texts(model, prepare, "mean") if is_text else _Pictures(model, prepare)


def options_for(precision: str) -> dict[str, Any]:
    """On a CPU, plain products in bfloat16 are quicker than the fused attention."""
    return {"attn_implementation": "eager"} if precision == "bfloat16" else {}


def whole_model(kind: Any, folder: str, **options: Any) -> Any:
    """Load a model, and refuse it if transformers would fill weights in at random."""
    model, report = kind.from_pretrained(
        folder, output_loading_info=True, trust_remote_code=False, **options
    )
    missing = sorted(x for x in report["missing_keys"] if not any(part in x for part in _UNREAD))
    if model.config.is_encoder_decoder:
        missing = [name for name in missing if "decoder" not in name]
    if missing:
        raise ValueError(f"{len(missing)} of its weights are missing, such as {missing[0]}")
    return model


def check_tokenizer(tokenizer: Any) -> None:
    """Without its files, transformers makes one that knows no word."""
    if len(tokenizer) <= len(set(tokenizer.all_special_ids)) + 1:
        raise ValueError("its tokenizer is missing; save that beside the model")


@contextmanager
def quietly() -> Iterator[None]:
    """No report while a model loads, and no bar but the hub's, which has a setting of its own."""
    own, hub_is_silent = transformers.logging, utils.are_progress_bars_disabled()

    def show(bars: bool) -> None:
        with warnings.catch_warnings(action="ignore"):  # if a variable overrules it
            (own.enable_progress_bar if bars else own.disable_progress_bar)()
            (utils.disable_progress_bars if hub_is_silent else utils.enable_progress_bars)()

    with ExitStack() as stack, silenced("transformers", "sentence_transformers", "huggingface_hub"):
        stack.callback(show, own.is_progress_bar_enabled())
        show(False)
        yield


def _preparer(source: str, is_text: bool, commit: str | None = None) -> Any:
    kind: Any = transformers.AutoTokenizer if is_text else transformers.AutoImageProcessor
    return kind.from_pretrained(source, revision=commit, trust_remote_code=False)


def _joint(model: Any, is_text: bool) -> Any:
    """The projection of a model that, like CLIP, takes both kinds."""
    return getattr(model, f"get_{'text' if is_text else 'image'}_features", None)


def _check_kind(model: Any, is_text: bool) -> None:
    if _joint(model, is_text) is None and (model.main_input_name == "input_ids") != is_text:
        raise ValueError("it does not take them")


class _Transformer(Network):
    def __init__(self, model: Any, is_text: bool) -> None:
        self.model, self.joint = model, _joint(model, is_text)
        self.body = model.get_encoder() if model.config.is_encoder_decoder else model

    def _output(self, inputs: dict[str, Tensor]) -> Any:
        """A joint model's features, or all that another one returns."""
        like = self.weight
        inputs = {
            x: y.to(like if y.is_floating_point() else like.device) for x, y in inputs.items()
        }
        if self.joint is None:
            return self.body(**inputs)
        output = self.joint(**inputs)
        return output if isinstance(output, Tensor) else output.pooler_output.flatten(1)


class _Texts(_Transformer):
    """A joint model gives its projection, and any other a pooling of its tokens."""

    def __init__(self, model: Any, tokenizer: Any, pooling: str) -> None:
        super().__init__(model, True)
        check_tokenizer(tokenizer)
        if tokenizer.pad_token is None:
            tokenizer = copy.deepcopy(tokenizer)
            tokenizer.pad_token = tokenizer.eos_token
        self.tokenizer, self.pooling = tokenizer, pooling
        positions = getattr(model.config.get_text_config(), "max_position_embeddings", 0)
        table = getattr(getattr(self.body, "embeddings", None), "position_embeddings", None)
        padding = getattr(table, "padding_idx", None)  # after which RoBERTa's positions start
        positions -= 0 if padding is None else padding + 1
        self.tokens = min(self.tokens, positions or self.tokens, tokenizer.model_max_length)

    def features(self, items: list[Any]) -> Tensor:
        inputs = self.tokenizer(
            [text[: PER_TOKEN * self.tokens] for text in items],
            padding="max_length" if self.joint else True,  # SigLIP reads the last place
            padding_side="right",
            truncation=True,
            max_length=self.tokens,
            return_tensors="pt",
        )
        if self.joint:
            inputs.pop("token_type_ids", None)  # its text model takes none
            return self._output(inputs)
        if not inputs["input_ids"].numel():  # empty texts, and no token that marks a start
            return self.features([self.tokenizer.pad_token] * len(items)) * 0
        hidden = self._output(inputs).last_hidden_state.float()
        mask = inputs["attention_mask"].to(hidden.device)
        lengths = mask.sum(1, keepdim=True).clamp(min=1)
        if self.pooling == "cls":
            return hidden[:, 0]
        if self.pooling == "lasttoken":
            return hidden.take_along_dim(lengths[..., None] - 1, 1)[:, 0]
        return (hidden * mask[..., None]).sum(1) / lengths


class _Pictures(_Transformer):
    """What the model's own head would read: its class token, or else its pooled output."""

    def __init__(self, model: Any, processor: Any, side: int | None = None) -> None:
        super().__init__(model, False)
        self.processor, self.sizes, self.reads_patches = processor, {}, False
        if side is not None:  # with the same margin around the crop
            edge = side * processor.size["shortest_edge"] // processor.crop_size["height"]
            crop = {"height": side, "width": side}
            self.sizes = {"size": {"shortest_edge": edge}, "crop_size": crop}
        size = self.sizes.get("size") or getattr(processor, "size", None) or {}
        sides = (size.get(name) for name in ("shortest_edge", "height", "width"))
        self.side = max(filter(None, sides), default=self.side)

    def prepare(self, image: Any) -> Any:
        return self.processor([image], return_tensors="pt", **self.sizes)

    def features(self, items: list[Any]) -> Tensor:
        shapes = {tuple(value.shape for value in item.values()) for item in items}
        if len(shapes) > 1:  # a model that keeps each picture's proportions
            return torch.cat([self.features([item]) for item in items])
        output = self._output({name: torch.cat([x[name] for x in items]) for name in items[0]})
        return output if isinstance(output, Tensor) else self._pooled(output)

    def _pooled(self, output: Any) -> Tensor:
        hidden, pooled = output.last_hidden_state, getattr(output, "pooler_output", None)
        if self.reads_patches and hidden.ndim == 3:
            return hidden.mean(1)
        has_token = hasattr(getattr(self.body, "embeddings", None), "cls_token")
        if has_token and not getattr(self.body.config, "use_mean_pooling", False):
            return hidden[:, 0]
        places = hidden if hidden.ndim == 3 else hidden.flatten(2).mT  # of a map, channels first
        return places.mean(1) if pooled is None else pooled.flatten(1)


def _pooling(folder: str) -> str:
    """As a sentence-transformers model states it, for one that this module has to run."""
    try:
        stated = json.loads(Path(folder, _POOLING).read_bytes())
    except (OSError, ValueError):
        return "mean"
    flags = {"cls": "pooling_mode_cls_token", "lasttoken": "pooling_mode_lasttoken"}
    chosen = (mode for mode, flag in flags.items() if stated.get(flag))
    return next(chosen, str(stated.get("pooling_mode", "mean")))
