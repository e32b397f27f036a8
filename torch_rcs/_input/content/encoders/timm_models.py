"""A timm model as an encoder: what its classifier would read, after its own transform."""

from typing import Any

import timm
import torch
from torch import Tensor

from torch_rcs._input.content.encoders.network import Network
from torch_rcs._input.content.encoders.recipe import Recipe


def repository_of(name: str) -> str:
    """Where the hub keeps a model such as "resnet18" or "resnet18.a1_in1k"."""
    try:
        repository = getattr(timm.models.get_pretrained_cfg(name), "hf_hub_id", None)
    except RuntimeError:  # an unknown tag
        repository = None
    if not repository:
        raise ValueError(
            f"the encoder {name} is no folder, no owner/name on the hub and no timm model"
        )
    return str(repository)


def fetch(name: str, commit: str, is_text: bool) -> None:
    timm.models.load_state_dict_from_hf(f"{name}@{commit}")


def load(recipe: Recipe, folder: str, is_text: bool, precision: str) -> Network:
    """From a model's files. timm itself refuses missing weights."""
    if is_text:
        raise ValueError("it does not take them")
    return _Timm(timm.create_model(f"local-dir:{folder}", pretrained=True, num_classes=0))


class _Timm(Network):
    def __init__(self, model: Any) -> None:
        settings = timm.data.resolve_data_config(model=model)
        self.model, self.transform = model, timm.data.create_transform(**settings)
        self.side = round(max(settings["input_size"]) / settings["crop_pct"])

    def prepare(self, image: Any) -> Any:
        return self.transform(image)

    def features(self, items: list[Any]) -> Tensor:
        return self.model(torch.stack(items).to(self.weight)).flatten(1)
