"""Hugging Face and timm models, from a folder or in memory: tiny ones with random weights."""

import json

import huggingface_hub
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer
from tokenizers import Tokenizer, models, pre_tokenizers

from benchmarks.planted import scenes, sentences
from torch_rcs import Selection, select

TEXTS, PHOTOS = sentences(12)[0], [x.reduce(2) for x in scenes(6)[0]]  # too small to be shrunk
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


def rewrite(folder, change):
    path = folder / "model.safetensors"
    weights = {name: value.clone() for name, value in load_file(path).items()}
    save_file(change(weights), path, {"format": "pt"})


@pytest.fixture
def bert(tmp_path):
    torch.manual_seed(0)
    config = transformers.BertConfig(vocab_size=40, max_position_embeddings=16, **SIZES)
    return saved(tmp_path, transformers.BertModel(config), tokenizer())


@pytest.mark.parametrize("pooling", ["mean", "cls_token", "lasttoken"])
def test_a_text_is_pooled_as_the_model_states_whatever_its_batch(tmp_path, bert, features, pooling):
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


def test_an_image_classifier_gives_its_class_token(tmp_path, features):
    prepare = processor("ViT")(size={"height": 32, "width": 32})
    model = transformers.ViTForImageClassification(transformers.ViTConfig(**EYE))
    hidden = saved(tmp_path, model, prepare).vit(**prepare(PHOTOS, return_tensors="pt"))[0]
    torch.testing.assert_close(features(PHOTOS, tmp_path), hidden[:, 0])


def test_a_joint_model_takes_both_kinds(tmp_path, features):
    words = SIZES | {"vocab_size": 40, "bos_token_id": 0, "eos_token_id": 2}
    config = transformers.CLIPConfig(text_config=words, vision_config=EYE, projection_dim=9)
    prepare = processor("CLIP")(size={"shortest_edge": 32}, crop_size=32)
    saved(tmp_path, transformers.CLIPModel(config), prepare)
    tokenizer().save_pretrained(tmp_path)
    assert features(PHOTOS, tmp_path).shape == (12, 9)
    assert features(TEXTS, tmp_path).shape == (36, 9)


def test_a_masked_autoencoder_hides_nothing(tmp_path, features):
    prepare = processor("ViT")(size={"height": 32, "width": 32})
    saved(tmp_path, transformers.ViTMAEModel(transformers.ViTMAEConfig(**EYE)), prepare)
    whole = transformers.ViTMAEModel.from_pretrained(tmp_path, mask_ratio=0.0)
    expected = whole(**prepare(PHOTOS, return_tensors="pt"))[0][:, 0]
    torch.testing.assert_close(features(PHOTOS, tmp_path), expected)


def test_a_sentence_model_keeps_its_own_length_and_pooling(texts_model, features):
    model = SentenceTransformer(str(texts_model), device="cpu")
    texts = [" ".join(text.split()[: 1 + at]) for at, text in enumerate(TEXTS)]
    expected = model.encode(texts, convert_to_tensor=True)
    for embed in (texts_model, model):
        torch.testing.assert_close(features(texts, embed), expected)


def test_loaded_models_and_pipelines_give_their_folders_features(tmp_path, bert, stored, features):
    loaded = transformers.AutoModel.from_pretrained(tmp_path).train()
    line = transformers.pipeline("feature-extraction", bert, tokenizer=tokenizer(), device="cpu")
    for embed in (loaded, line):
        torch.testing.assert_close(features(TEXTS, embed), features(TEXTS, tmp_path))
    assert loaded.training
    assert loaded.embeddings.word_embeddings.weight.requires_grad
    classifier = transformers.AutoModelForImageClassification.from_pretrained(stored / "pictures")
    torch.testing.assert_close(features(PHOTOS, classifier), features(PHOTOS, stored / "pictures"))


def test_a_model_that_was_trained_on_is_not_scored_with(texts_model):
    model = SentenceTransformer(str(texts_model), device="cpu")
    chosen = select(TEXTS, 4, embed=model)
    assert len(chosen.score(TEXTS).assignments) == len(TEXTS)
    for weight in model.parameters():
        weight.detach().normal_()
    with pytest.raises(ValueError, match="has changed"):
        chosen.score(TEXTS)


@pytest.mark.parametrize("part", ["weights", "settings"])
def test_a_changed_folder_is_neither_served_from_the_cache_nor_scored_with(
    texts_model, tmp_path, features, part
):
    before = features(TEXTS, texts_model)
    select(TEXTS, 4, embed=texts_model).save(tmp_path / "picks.npz")
    (texts_model / "README.md").write_text("This decides nothing.")
    Selection.load(tmp_path / "picks.npz").score(TEXTS)
    if part == "weights":
        rewrite(texts_model, lambda weights: {name: 2 * x for name, x in weights.items()})
    else:
        (texts_model / "sentence_bert_config.json").write_text('{"max_seq_length": 3}')
    assert not torch.allclose(features(TEXTS, texts_model), before)
    with pytest.raises(ValueError, match="has changed"):
        Selection.load(tmp_path / "picks.npz").score(TEXTS)


def lose_a_layer(folder):
    rewrite(folder, lambda weights: {x: y for x, y in weights.items() if "query" not in x})


def remove(pattern):
    return lambda folder: [path.unlink() for path in folder.glob(pattern)]


@pytest.mark.parametrize("is_plain", [False, True])
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (remove("*.json"), "no config.json"),
        (remove("*.safetensors"), "no weights"),
        (remove("tokenizer*"), "cannot be loaded"),
        (lose_a_layer, "weights are missing"),
        (lambda folder: (folder / "model.safetensors").write_text("half"), "cannot be loaded"),
    ],
)
def test_a_model_that_is_not_whole_is_refused(texts_model, is_plain, damage, message):
    if is_plain:
        (texts_model / "modules.json").unlink()
    damage(texts_model)
    with pytest.raises(ValueError, match=message):
        select(TEXTS, 4, embed=texts_model)


def test_code_that_comes_with_a_model_is_not_run(texts_model):
    (texts_model / "modules.json").write_text('[{"path": "", "type": "custom.Layer"}]')
    with pytest.raises(ValueError, match="its own code"):
        select(TEXTS, 4, embed=texts_model)


def test_a_timm_model_gives_what_its_classifier_reads(tmp_path, features):
    timm = pytest.importorskip("timm")
    model = timm.create_model("test_resnet").eval()
    timm.models._hub.save_for_hf(model, tmp_path, safe_serialization=True)
    transform = timm.data.create_transform(**timm.data.resolve_data_config(model=model))
    hidden = model.forward_features(torch.stack([*map(transform, PHOTOS)]))
    expected = model.forward_head(hidden, pre_logits=True)
    torch.testing.assert_close(features(PHOTOS, tmp_path), expected)
    with pytest.raises(ValueError, match="no timm model"):
        select(PHOTOS, 4, embed="resnet19")


@pytest.mark.usefixtures("bert")
def test_a_tokenizer_that_knows_none_of_the_words_is_refused(tmp_path):
    foreign = tokenizer()
    foreign.add_special_tokens({"unk_token": "[UNK]"})
    foreign.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="knows none of these words"):
        select([f"qq{letter} zz{letter}" for letter in "abcdefghij"], 3, embed=tmp_path)


def test_a_long_text_fits_a_model_whose_positions_start_after_the_padding(tmp_path, features):
    config = transformers.RobertaConfig(vocab_size=40, max_position_embeddings=16, **SIZES)
    saved(tmp_path, transformers.RobertaModel(config), tokenizer())
    torch.testing.assert_close(*features(["tax " * 99, "tax " * 14], tmp_path))


def test_a_map_of_features_is_pooled_over_its_places(tmp_path, features):
    sizes = {"hidden_sizes": [8], "depths": [1], "num_attention_heads": [1], "sr_ratios": [1]}
    config = transformers.SegformerConfig(num_encoder_blocks=1, **sizes)
    prepare = processor("ViT")(size={"height": 32, "width": 32})
    model = saved(tmp_path, transformers.SegformerModel(config), prepare)
    hidden = model(**prepare(PHOTOS, return_tensors="pt"))[0]
    torch.testing.assert_close(features(PHOTOS, tmp_path), hidden.mean((2, 3)))


@pytest.mark.usefixtures("bert")
def test_loading_leaves_the_hubs_progress_bars_as_they_were(tmp_path, features):
    with huggingface_hub.utils.disable_progress_bars():
        features(TEXTS, tmp_path)
        assert huggingface_hub.utils.are_progress_bars_disabled()
