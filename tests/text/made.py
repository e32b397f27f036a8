"""Texts and chats for these tests."""

import json

import numpy as np
import pandas as pd

PROMPT = (
    "You are a careful assistant who answers in plain words, names every source, and never "
    "guesses when a fact could be looked up."
)
SYLLABLES = [first + last for first in "bdfgklmnprstvz" for last in "aeiou"]
SIGNS = [chr(0x4E00 + at) for at in range(2000)]


def phrases(count, length, seed=0):
    """Texts of invented words, which share no run of words."""
    draws = np.random.default_rng(seed).choice(SYLLABLES, (count, length, 3))
    return [" ".join(map("".join, words)) for words in draws]


def unspaced(count, length, seed=0):
    return ["".join(x) for x in np.random.default_rng(seed).choice(SIGNS, (count, length))]


def chat(*turns, system=PROMPT):
    """The user and the assistant speak in turn."""
    said = [{"role": ("user", "assistant")[at % 2], "content": x} for at, x in enumerate(turns)]
    return [{"role": "system", "content": system}] * bool(system) + said


def chats(requests, answers, **options):
    pairs = zip(requests, answers, strict=True)
    return pd.DataFrame({"messages": [chat(*pair, **options) for pair in pairs]})


def jsonl(path, rows):
    rows = rows.to_dict("records") if isinstance(rows, pd.DataFrame) else rows
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))
    return path


def flagged(found, column):
    return np.flatnonzero(found.to_frame()[column]).tolist()
