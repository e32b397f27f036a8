"""Curating text: picks by quality, leaks inside chats, and a stronger model's probabilities."""

import argparse
import os
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn import metrics
from sklearn.preprocessing import normalize

from benchmarks.real import as_mask, confident_learning, out_of_fold
from benchmarks.table import Table
from benchmarks.timing import peak_memory, timed
from torch_rcs import curate, select
from torch_rcs._input.content.containment import find_contained
from torch_rcs._input.content.texts import parted

SYSTEM = "You are a careful tutor. Work through each problem, and end with the answer alone."


def chat(request, answer):
    turns = {"system": SYSTEM, "user": request, "assistant": answer}
    return [{"role": role, "content": text} for role, text in turns.items()]


def answers(args):
    """A tenth of judged answers: their mean percentile, and each prompt's nearest pick."""
    rows = pd.read_json(args.paths[0], lines=True)
    prompts = normalize(select(rows.instruction, 1, embed="fast").repair(rows.instruction))
    rank, k, table = rows.quality.rank(pct=True).to_numpy(), len(rows) // 10, Table()
    found = [("random", np.random.default_rng(0).permutation(len(rows))[:k])]
    for limit in 0.9, 0.4:
        picks = []
        for at in np.argsort(-rank):
            if len(picks) < k and (prompts[picks] @ prompts[at]).max(initial=0) < limit:
                picks.append(at)
        found.append((f"best first, cosine under {limit}", picks))
    for seed in range(3):
        for name, quality in {"curate": None, "curate with quality": rank}.items():
            texts = rows[["instruction", "output"]]
            found.append((name, curate(texts, k, quality=quality, embed="fast", seed=seed).picks))
    for name, picks in found:
        table[name]["quality"].append(100 * rank[picks].mean())
        table[name]["cover"].append(100 * (prompts @ prompts[picks].T).max(1).mean())
    table.show("a tenth of the answers")


def leaks(args):
    """Half of the questions go into chats, with one word in so many replaced, dropped or added."""
    questions = list(pd.read_json(args.paths[0], lines=True).question)
    rng, table, planted = np.random.default_rng(0), Table(), len(questions) // 2
    vocabulary = " ".join(questions).split()

    def edited(text, one_in):
        words = text.split()
        for at in sorted(rng.choice(len(words), max(1, round(len(words) / one_in)), False))[::-1]:
            other = vocabulary[rng.integers(len(vocabulary))]
            words[at : at + 1] = [[other], [], [words[at], other]][rng.integers(3)]
        return " ".join(words)

    def runs(text):
        words = re.findall(r"\w+", text.lower())
        return {tuple(words[at : at + 13]) for at in range(len(words) - 12)}

    tests, others = questions[:planted], questions[planted:]
    known, is_leak = set().union(*map(runs, tests)), np.arange(len(questions)) < planted
    for one_in in None, 20, 10:
        asked = [edited(x, one_in) if one_in else x for x in tests] + others
        asked = [f"Solve step by step. {x} Put the result in a box." for x in asked]
        chats = pd.DataFrame({"messages": [chat(x, f"It is {len(x)}.") for x in asked]})
        found = curate(chats, 10, against=pd.DataFrame({"question": tests}), embed="fast")
        for name, flags in {
            "13 words in a row": [bool(runs(x) & known) for x in asked],
            "curate": found.to_frame().leak.to_numpy(),
        }.items():
            for score in metrics.recall_score, metrics.precision_score:
                row = f"{score.__name__.removesuffix('_score')}: {name}"
                table[row][f"1 in {one_in or 'all'}"].append(100 * score(is_leak, flags))
    table.show("leaks")


def babble(words, count, length, rng):
    """Texts in which each word follows its predecessor somewhere in the `words`."""
    vocabulary, codes = np.unique(words, return_inverse=True)
    order, sizes, vocabulary = codes.argsort(), np.bincount(codes), vocabulary.astype(object)
    starts = sizes.cumsum() - sizes
    for done in range(0, count, 10_000):
        steps = [rng.choice(codes, min(10_000, count - done))]
        for _ in range(length - 1):
            places = order[starts[steps[-1]] + rng.integers(sizes[steps[-1]])]
            steps.append(codes[(places + 1) % len(codes)])
        yield from map(" ".join, vocabulary[np.stack(steps, 1)])


def growth(args):
    """Chats of 130 words against questions of 45, of which a tenth are in a chat."""
    words = " ".join(pd.read_json(args.paths[0], lines=True).question).split()
    for n in args.sizes:
        rng = np.random.default_rng(0)
        tests = list(babble(words, n // 100, 45, rng))
        asked = [*tests[: n // 1000], *babble(words, n - n // 1000, 45, rng)]
        chats = map(chat, asked, babble(words, n, 70, rng))
        texts = [parted([(x["role"], x["content"]) for x in turns], " ") for turns in chats]
        with peak_memory() as seen:
            seconds, found = timed(lambda: find_contained(texts, [*range(n)], tests))  # noqa: B023
        right = sum(found.get(at) == at for at in range(n // 1000))
        counts = f"{right} of {n // 1000} leaks and {len(found) - right} others"
        print(f"{n:,} x {len(tests):,}: {seconds:.1f} s, {1024 * max(seen):.0f} MiB, {counts}")


def probabilities(args):
    """Each .npz has `samples`, noisy `labels`, their `truth`, and a `stronger` model's features."""
    table = Table()
    for path in args.paths:
        with np.load(path) as data:
            x, y, stronger = data["samples"], data["labels"], data["stronger"]
            wrong, odds = y != data["truth"], out_of_fold(stronger, y)
        results = [("cleanlab with them", *confident_learning(stronger, y))]
        for name, given in {"select alone": None, "select with them": odds}.items():
            for seed in range(3):
                chosen = select(x, 50, y, seed, probabilities=given)
                results.append((name, chosen.label_scores, as_mask(chosen.mislabelled, len(y))))
        for name, scores, flags in results:
            precision = metrics.average_precision_score(wrong, scores)
            table[f"ranking: {name}"][path.stem].append(100 * precision)
            table[f"F1: {name}"][path.stem].append(100 * metrics.f1_score(wrong, flags))
    table.show("wrong labels")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (answers, leaks, growth, probabilities)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("paths", type=Path, nargs="+", help="JSONL, or for probabilities .npz")
    parser.add_argument("--sizes", type=int, nargs="+", default=[100_000, 1_000_000])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["TORCH_RCS_CACHE"] = folder
        parts[args.part](args)
