"""A test text leaks if it stands inside a training sample."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.text.made import PROMPT, chat, chats, flagged, jsonl, phrases, unspaced
from torch_rcs import curate
from torch_rcs._input.content.containment import find_contained

QUESTIONS, ANSWERS = phrases(70, 20), phrases(70, 30, 1)
TRAIN, TEST, LEAKS = slice(0, 60), slice(55, 70), [55, 56, 57, 58, 59]
TEMPLATE = "Read the following question with care, and give the letter of the best answer. {}"


def contained(texts, tests):
    return find_contained(texts, list(range(len(texts))), tests)


def leaks(train, test, **options):
    return flagged(curate(train, 5, against=test, **options), "leak")


TRAINING_SETS = {
    "chats": chats(QUESTIONS[TRAIN], ANSWERS[TRAIN]),
    "columns": pd.DataFrame({"instruction": QUESTIONS, "output": ANSWERS})[TRAIN],
    "one text": [f"Q: {x}?\nA: {y}" for x, y in zip(QUESTIONS, ANSWERS, strict=True)][TRAIN],
    "a later turn": pd.DataFrame(
        {
            "messages": [
                chat(x, "Go on.", y.upper()) for x, y in zip(ANSWERS, QUESTIONS, strict=True)
            ]
        }
    )[TRAIN],
}
TEST_SETS = {
    "texts": QUESTIONS[TEST],
    "another answer": pd.DataFrame({"problem": QUESTIONS, "solution": phrases(70, 60, 2)})[TEST],
    "chats": chats(QUESTIONS[TEST], phrases(15, 40, 3), system="Reply as a pirate would, always."),
    "a template": pd.DataFrame({"prompt": [TEMPLATE.format(x) for x in QUESTIONS[TEST]]}),
}


@pytest.mark.parametrize("test", TEST_SETS)
@pytest.mark.parametrize("train", TRAINING_SETS)
def test_a_question_leaks_in_any_layout(train, test):
    assert leaks(TRAINING_SETS[train], TEST_SETS[test]) == LEAKS


def test_leaks_are_listed_with_their_question_and_neither_picked_nor_written(tmp_path):
    train = jsonl(tmp_path / "train.jsonl", TRAINING_SETS["chats"])
    TEST_SETS["another answer"].to_csv(test := tmp_path / "test.csv", index=False)
    found = curate(train, 50, against=test)
    found.save(tmp_path / "out")
    found.write_clean(tmp_path / "clean.jsonl")
    listed = pd.read_csv(tmp_path / "out" / "leaks.csv")
    assert listed["index"].tolist() == LEAKS
    assert listed.filter(like="other").iloc[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert not {*LEAKS} & {*found.picks.tolist()}
    assert (tmp_path / "clean.jsonl").read_text() == "".join(
        train.read_text().splitlines(True)[:55]
    )


def test_a_datasets_own_test_split_is_looked_for():
    texts = [f"{x} {y}" for x, y in zip(QUESTIONS, ANSWERS, strict=True)][TRAIN] + QUESTIONS[TEST]
    found = curate(pd.DataFrame({"text": texts, "split": ["train"] * 60 + ["test"] * 15}), 5)
    assert flagged(found, "leak") == LEAKS


@given(st.integers(20, 120), st.sampled_from(["replace", "drop", "add"]), st.randoms())
def test_one_word_in_twenty_may_change(length, edit, random):
    question, before, after = phrases(3, length, length)
    words = question.split()
    for at in sorted(random.sample(range(length), length // 20), reverse=True):
        words[at : at + 1] = {"replace": ["other"], "drop": [], "add": [words[at], "more"]}[edit]
    assert contained([before, f"{before} {' '.join(words)} {after}"], [question]) == {1: 0}


def test_scripts_without_spaces():
    questions, answers = unspaced(30, 40), unspaced(30, 60, 1)
    texts = [f"问题{x[:20]}的{x[21:]}。{y}" for x, y in zip(questions, answers, strict=True)]
    assert contained(texts[:20], questions[17:]) == {17: 0, 18: 1, 19: 2}


@pytest.mark.parametrize("share", [0.3, 0.5, 0.7])
def test_part_of_a_question_is_no_leak(share):
    (question,) = phrases(1, 60)
    assert not contained([" ".join(question.split()[: int(60 * share)])], [question])


def test_the_same_words_in_another_order_are_no_leak():
    assert not contained([" ".join(QUESTIONS[0].split()[::-1])], QUESTIONS[:1])


BOILERPLATE = {
    "a template on both sides": (
        [TEMPLATE.format(x) for x in phrases(40, 3, 4)],
        [TEMPLATE.format(x) for x in phrases(10, 3, 5)],
    ),
    "a template on one question": (
        [TEMPLATE.format(x) for x in phrases(40, 3, 4)],
        [TEMPLATE.format("Why?"), *QUESTIONS],
    ),
    "a test row that is only the prompt": ([f"{PROMPT} {x}" for x in ANSWERS], [PROMPT]),
    "a short phrase": (
        [f"{x} thank you very much {x}" for x in ANSWERS[:3]],
        ["Thank you very much"],
    ),
    "blank questions": (ANSWERS, ["", "?", " "]),
}


@pytest.mark.parametrize("kind", BOILERPLATE)
def test_boilerplate_is_no_leak(kind):
    assert not contained(*BOILERPLATE[kind])


def test_a_short_question_leaks_as_a_whole_message():
    train = chats(["Who wrote Hamlet?", *QUESTIONS[1:]], ANSWERS)
    assert leaks(train, ["who wrote hamlet", *phrases(9, 12, 6)]) == [0]


def test_a_shared_answer_is_no_leak():
    test = pd.DataFrame({"question": phrases(10, 20, 7), "answer": ANSWERS[:10]})
    assert leaks(TRAINING_SETS["chats"], test) == []


def test_many_samples_may_contain_one_question():
    texts = [f"{QUESTIONS[0]} {x}" for x in ANSWERS[:12]] + phrases(300, 40, 8)
    assert np.array_equal([*contained(texts, QUESTIONS)], range(12))
