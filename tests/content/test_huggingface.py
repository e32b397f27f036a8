"""Hugging Face models from a folder: tiny ones with random weights, made here."""

import json

import pytest
import torch
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers

from benchmarks.planted import scenes, sentences
from torch_rcs import Selection, select
from torch_rcs._content.embed import Embedded

TEXTS, PHOTOS = sentences(12)[0], scenes(6)[0]
SIZES = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
SIZES["intermediate_size"] = 32
EYE = SIZES | {"image_size": 32, "patch_size": 16}


def tokenizer():
    words = ["[PAD]", "[UNK]", *sorted(set(" ".join(TEXTS).split()))]
    core = Tokenizer(models.WordLevel({word: at for at, word in enumerate(words)}, "[UNK]"))
    core.pre_tokenizer = pre_tokenizers.Whitespace()
    return transformers.PreTrainedTokenizerFast(tokenizer_object=core, pad_token="[PAD]")


def saved(folder, model, prepare):
    model.eval().save_pretrained(folder)
    prepare.save_pretrained(folder)
    return model


def features(samples, folder):
    return torch.tensor(Embedded(samples, str(folder), torch.device("cpu"))[:])


@pytest.fixture
def bert(tmp_path):
    torch.manual_seed(0)
    config = transformers.BertConfig(vocab_size=40, max_position_embeddings=16, **SIZES)
    return saved(tmp_path, transformers.BertModel(config), tokenizer())


@pytest.mark.parametrize("pooling", ["mean", "cls_token", "lasttoken"])
def test_a_text_is_pooled_as_the_model_states_whatever_its_batch(tmp_path, bert, pooling):
    (tmp_path / "1_Pooling").mkdir()
    (tmp_path / "1_Pooling/config.json").write_text(json.dumps({f"pooling_mode_{pooling}": True}))
    hidden = bert(**tokenizer()(["goal bank oven"], return_tensors="pt")).last_hidden_state[0]
    expected = {"mean": hidden.mean(0), "cls_token": hidden[0], "lasttoken": hidden[-1]}[pooling]
    torch.testing.assert_close(features(["goal bank oven", "tax " * 99], tmp_path)[0], expected)


@pytest.mark.usefixtures("bert")
def test_a_selection_finds_its_model_from_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path.parent)
    chosen = select(TEXTS, 4, embed=tmp_path.name)
    chosen.save(tmp_path / "picks.npz")
    monkeypatch.chdir(tmp_path)
    assert Selection.load("picks.npz").score(TEXTS[:3]).duplicates.tolist() == [0, 1, 2]
    with pytest.raises(ValueError, match="pictures"):
        select(PHOTOS, 4, embed=tmp_path)


def processor(model):
    """The one that needs no torchvision, under its name in any version."""
    name = f"{model}ImageProcessor"
    return getattr(transformers, f"{name}Pil", None) or getattr(transformers, name)


def test_an_image_classifier_gives_the_mean_of_its_patches(tmp_path):
    prepare = processor("ViT")(size={"height": 32, "width": 32})
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**EYE))
    hidden = saved(tmp_path, model, prepare).vit(**prepare(PHOTOS, return_tensors="pt"))[0]
    torch.testing.assert_close(features(PHOTOS, tmp_path), hidden.mean(1))


def test_a_joint_model_takes_both_kinds(tmp_path):
    words = SIZES | {"vocab_size": 40, "bos_token_id": 0, "eos_token_id": 2}
    config = transformers.CLIPConfig(text_config=words, vision_config=EYE, projection_dim=9)
    prepare = processor("CLIP")(size={"shortest_edge": 32}, crop_size=32)
    saved(tmp_path, transformers.CLIPModel(config), prepare)
    tokenizer().save_pretrained(tmp_path)
    assert features(PHOTOS, tmp_path).shape == (12, 9)
    assert features(TEXTS, tmp_path).shape == (36, 9)


def test_a_folder_without_a_model_is_refused(tmp_path):
    with pytest.raises(ValueError, match="cannot be loaded as a Hugging Face model"):
        select(TEXTS, 4, embed=tmp_path)
