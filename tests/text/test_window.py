"""What an encoder reads of chats and long texts, and which texts are broken."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from benchmarks.planted import sentences
from tests.text.made import PROMPT, chat, chats, flagged, jsonl, phrases, unspaced
from torch_rcs import Selection, curate, select
from torch_rcs._input.content.encoders.network import Network
from torch_rcs._input.content.texts import defect_of, shared_by

TEXTS, TOPICS = sentences(20)
FIXTURES = Path(__file__).parent / "fixtures"
ALPACA = (
    "Below stands a task that someone has set. Write a reply that completes it well.\n\n"
    "### Instruction:\n{}\n\n### Response:\n{}"
)


@pytest.fixture
def model():
    """A sentence encoder with random weights, which reads 24 tokens and knows the `TEXTS`."""
    from sentence_transformers import SentenceTransformer

    folder = Path(__file__).parents[1] / "content" / "fixtures" / "texts"
    loaded = SentenceTransformer(str(folder), device="cpu")
    loaded.max_seq_length = 24
    return loaded


def topic_is_seen(samples, embed):
    """Whether the three picks are of the three topics, and most samples go with their own."""
    chosen, topics = select(samples, 3, embed=embed), torch.tensor(TOPICS)
    return (topics[chosen.assignments] == topics).float().mean() > 0.9


LONG = " ".join(sentences(3, seed=9)[0])
SHARING = {
    "a system prompt": chats(TEXTS, TEXTS, system=LONG),
    "a preamble": [f"{LONG} {x}" for x in TEXTS],
    "a template": [ALPACA.format(f"{LONG} {x}", x) for x in TEXTS],
    "two prompts": pd.DataFrame(
        {"messages": [chat(x, x, system=f"{LONG} {at % 2} {LONG}") for at, x in enumerate(TEXTS)]}
    ),
}


@pytest.mark.parametrize("kind", SHARING)
def test_what_most_samples_share_does_not_fill_the_window(model, kind):
    features = select(SHARING[kind], 3, embed=model).repair(SHARING[kind])
    assert len(features.round(decimals=3).unique(dim=0)) == 60
    assert topic_is_seen(SHARING[kind], "fast")


def test_a_shared_passage_is_found_without_spaces_too():
    (preamble,) = unspaced(1, 30)
    assert shared_by([preamble + x for x in unspaced(20, 15, 1)]) == (preamble,)


def test_copies_of_one_text_are_no_shared_passage():
    assert shared_by([PROMPT] * 50 + phrases(10, 20)) == ()


def test_each_part_has_a_share_of_the_window():
    network, (passage,) = Network(), phrases(1, 1000)
    network.tokens = 50
    text, is_cut = network.shortened(f"{passage}\nwho won\nthe keeper did")
    assert is_cut
    assert text.startswith("who won the keeper did")
    assert len(text.split()) <= 50
    assert {passage.split()[0], passage.split()[-1]} <= {*text.split()}
    assert network.shortened("who won\nthe keeper did") == ("who won the keeper did", False)


def test_a_long_passage_does_not_hide_its_question():
    rows = pd.DataFrame({"context": phrases(60, 400), "question": TEXTS, "answer": TEXTS})
    assert topic_is_seen(rows, "fast")


def test_the_run_says_how_many_texts_were_cut_also_from_the_cache():
    folder = Path(__file__).parents[1] / "content" / "fixtures" / "texts"  # it reads six tokens
    texts = [" ".join(x.split()[: 14 if at < 7 else 3]) for at, x in enumerate(TEXTS)]
    for _ in range(2):
        assert "cut: 7 texts" in str(curate(texts, 3, embed=folder))


@pytest.mark.parametrize("version", [6, 7])
def test_a_saved_selection_scores_chats_as_it_did(tmp_path, version):
    samples, loaded = chats(TEXTS, TEXTS[::-1]), Selection.load(FIXTURES / f"chats-v{version}.npz")
    loaded.save(tmp_path / "again.npz")
    for each in loaded, Selection.load(tmp_path / "again.npz"):
        scores = each.score(samples)
        torch.testing.assert_close(scores.outlier_scores, loaded.outlier_scores, atol=1e-3, rtol=0)
        assert torch.equal(scores.assignments, loaded.assignments)
        assert torch.equal(each.score(samples[7:8]).assignments, loaded.assignments[7:8])


def test_a_new_sample_is_read_as_the_others_were():
    samples = SHARING["a preamble"]
    chosen = select(samples, 3)
    assert torch.equal(chosen.repair(samples[4:5]), chosen.repair(samples)[4:5])


QUESTIONS, ANSWERS = phrases(40, 12), phrases(40, 25, 1)
LOOPS = {
    "a sentence": "I am sorry, but I cannot help with that. " * 6,
    "one word": "The result is " + "very " * 40,
    "after a good start": f"{ANSWERS[0]} {'and then it starts again ' * 8}",
    "without spaces": "答案是" + "我不知道这个问题" * 9,
}
SOUND = {
    "a curt answer": "No.",
    "a number": "0",
    "a sign": "✓",
    "a refrain": " ".join(f"{x} and we sang all night long by the river" for x in ANSWERS[:5]),
    "a list": "\n".join(
        f"{at}. Add the next item, which is {x}." for at, x in enumerate(QUESTIONS)
    ),
    "a table": "| a | b |\n" + "| --- | --- |\n" * 30,
    "a sum": " ".join(f"{at} + 1 = {at + 1}" for at in range(40)),
}


@pytest.mark.parametrize("kind", [*LOOPS, *SOUND])
def test_answers_that_loop(kind):
    assert defect_of((LOOPS | SOUND)[kind]) == "loops" * (kind in LOOPS)


def as_sharegpt(requests, answers):
    turns = [
        zip(("human", "gpt"), pair, strict=True) for pair in zip(requests, answers, strict=True)
    ]
    return [{"conversations": [{"from": x, "value": y} for x, y in each]} for each in turns]


@pytest.mark.parametrize(
    "layout", [chats, as_sharegpt, lambda x, y: pd.DataFrame({"prompt": x, "completion": y})]
)
def test_broken_answers_are_listed_shown_and_picked_last(tmp_path, layout):
    answers = ["", " \n", None, LOOPS["a sentence"], *ANSWERS[4:]]
    found = curate(jsonl(tmp_path / "in.jsonl", layout(QUESTIONS, answers)), 36)
    found.save(tmp_path / "out")
    listed = pd.read_csv(tmp_path / "out" / "bad_texts.csv")
    assert listed["index"].tolist() == [0, 1, 2, 3]
    assert listed.problem.tolist() == ["empty"] * 3 + ["loops"]
    assert sorted(found.picks.tolist()) == list(range(4, 40))
    for name in "report.html", "review.html":
        page = (tmp_path / "out" / name).read_text()
        assert "cannot help with that" in page
        assert PROMPT not in page  # or every excerpt would be the same


def test_an_empty_input_or_a_call_of_a_tool_is_no_empty_answer():
    inputs = np.where(np.arange(40) % 9, phrases(40, 8, 2), "")
    rows = pd.DataFrame({"instruction": QUESTIONS, "input": inputs, "output": ANSWERS})
    assert flagged(curate(rows, 4), "bad_text") == []
    rows = chats(QUESTIONS, ANSWERS)
    rows.messages[3].insert(2, {"role": "assistant", "content": None, "tool_calls": [{"id": 1}]})
    rows.messages[5].pop()  # but this one was never answered
    assert flagged(curate(rows, 4), "bad_text") == [5]


def test_a_set_of_prompts_alone_is_not_broken():
    assert flagged(curate(pd.DataFrame({"messages": [*map(chat, QUESTIONS)]}), 4), "bad_text") == []
