"""Features propose a pair, and the content decides: rows, texts and pictures."""

import io
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageEnhance, ImageFont
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

from benchmarks.planted import blobs, landscapes
from torch_rcs import Selection, select
from torch_rcs._input.columns.digests import of_numbers
from torch_rcs._input.content.items import DIFFERENT, EQUAL, NEAR
from torch_rcs._input.content.picture_copies import compare_pictures
from torch_rcs._input.content.text_copies import TextComparison, signatures_of

NEGATIONS = {"no", "not", "never", "none", "nor", "cannot", "without"}
WORDS = sorted(ENGLISH_STOP_WORDS - NEGATIONS)


def phrases(count, length, seed=0):
    draw = random.Random(seed)
    return [" ".join(draw.choices(WORDS, k=length)) for _ in range(count)]


def copies(scores):
    return {at: first for at, first in enumerate(scores.duplicates.tolist()) if first >= 0}


def orders(n=120):
    """Two columns that become features, and two that cannot. The last row repeats row 7."""
    rows = np.r_[:n, 7]
    return pd.DataFrame(
        {
            "order_id": [f"o{at}" for at in range(n + 1)],
            "size": rows % 3,
            "shop": np.array(["north", "south"])[rows % 2],
            "customer_id": [f"c{at % 20}" for at in rows],
            "day": pd.Timestamp("2024") + pd.to_timedelta(rows // 60, "D"),
        }
    )


@pytest.mark.parametrize("form", ["frame", "records", "stream"])
def test_rows_are_copies_only_if_every_column_but_their_id_agrees(form):
    frame = orders()
    records = frame.to_dict("records")
    given = {"frame": frame, "records": records, "stream": iter([frame[:70], frame[70:]])}[form]
    assert copies(select(given, 4)) == {120: 7}


def test_a_recurring_id_tells_rows_apart():
    ratings = pd.DataFrame({"user_id": np.arange(200) // 10, "film_id": np.arange(200) % 10})
    assert not copies(select(ratings.assign(stars=np.arange(200) % 5), 4))


def test_lists_and_bytes_that_cannot_be_used_still_count():
    vectors = blobs(3, 20, 64)[0].numpy()[np.r_[:60, 0, 1, 2]]
    tokens, sounds = [[at] * (1 + at % 4) for at in np.r_[:60, 0, 9, 2]], [b"\0"] * 62 + [b"\1"]
    frame = pd.DataFrame({"embedding": list(vectors), "input_ids": tokens, "sound": sounds})
    assert copies(select(frame, 4)) == {60: 0}


def test_rows_that_differ_in_a_late_digit_or_a_gap_are_no_copies():
    rows = np.random.default_rng(0).normal(size=(80, 4)).round(2) + 1.7e9 * np.eye(4)[0]
    rows[1], rows[2], rows[3] = rows[0], rows[0], rows[0]
    rows[1, 0], rows[2, 1] = rows[0, 0] + 0.01, np.nan
    assert copies(select(rows, 4)) == {3: 0}


def test_one_cell_tells_the_rows_of_a_wide_table_apart():
    frame = pd.DataFrame(blobs(3, 40, 100)[0].numpy()[np.r_[:120, 0, 1]]).add_prefix("gene")
    frame.iloc[120, 7] += 0.05
    assert copies(chosen := select(frame, 4)) == {121: 1}
    assert chosen.compare == "direction"


def test_one_flag_tells_the_rows_of_an_array_apart():
    flags = (np.random.default_rng(0).random((200, 120)) < 0.2)[np.r_[:200, 0, 1]]
    flags[200, 5] ^= True
    assert copies(chosen := select(flags, 4)) == {201: 1}
    assert copies(chosen.score(flags[200:] ^ (np.arange(120) == 5))) == {0: 0}


def test_repeated_measurements_of_a_target_all_stay():
    settings = np.random.default_rng(0).normal(size=(50, 3)).repeat(3, 0)
    target = np.random.default_rng(1).normal(size=150)
    target[2] = target[0]
    assert copies(select(settings, 5, target)) == {2: 0}


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=6))
def test_digests_of_a_row_are_those_of_its_float32_copy(values):
    row = np.array([values]).round(4)
    assert of_numbers(row) == of_numbers(row.astype(np.float32))
    assert of_numbers(row) != of_numbers(row + 0.01)


def test_a_saved_selection_scores_rows_by_the_columns_that_both_have(tmp_path):
    frame = orders()
    select(frame[:60], 4).save(tmp_path / "chosen.npz")
    chosen = Selection.load(tmp_path / "chosen.npz")
    assert copies(chosen.score(frame[60:])) == {60: 7}
    assert len(copies(chosen.score(frame[60:].drop(columns="day")))) == 61


def test_samples_that_differ_in_content_and_label_are_no_copies():
    samples, labels = blobs(3, 40)
    near = samples[:2] + 1e-3 * torch.randn(2, 60)
    found = select(torch.cat([samples, near]), 4, [*labels.tolist(), 0, 2])
    assert copies(found) == {120: 0}


@pytest.mark.parametrize("features", [4, 60])
def test_the_majority_of_equal_samples_keeps_its_label_against_the_model(features):
    samples, labels = blobs(3, 40, features, spread=0.1)
    chosen = select(samples[np.r_[:120, 0, 0]], 4, [*labels.tolist(), 1, 1])
    assert copies(chosen) == {0: 120, 121: 120}
    assert 120 in chosen.clean


TEXT = phrases(1, 30, seed=5)[0]


@pytest.mark.parametrize(
    ("first", "second", "likeness"),
    [
        (TEXT, TEXT.replace(" ", "\n ", 3), EQUAL),
        (TEXT, f"{TEXT.upper()}!", NEAR),
        (TEXT, f"RT @someone {TEXT}", NEAR),
        (f"{TEXT} cat", f"{TEXT} dog", NEAR),
        (f"{TEXT} is safe", f"{TEXT} isn't safe", DIFFERENT),
        (f"{TEXT} 12 apples", f"{TEXT} 13 apples", DIFFERENT),
        (f"{TEXT} dog bites man", f"{TEXT} man bites dog", DIFFERENT),
        (f"{TEXT}\nWho won?", f"{TEXT}\nWho lost?", DIFFERENT),
        ("turn on the light", "turn off the light", DIFFERENT),
        (f"{TEXT * 99} red hot chili", f"{TEXT * 99} old grey cat", DIFFERENT),
        ("这家餐厅的菜很好吃我们还会再来", "这家餐厅的菜不好吃我们还会再来", DIFFERENT),
        ("这家餐厅的菜很好吃我们还会再来", "这家餐厅的菜真好吃我们还会再来", NEAR),
        ("?!", "...", DIFFERENT),
    ],
    ids=lambda value: str(value)[-12:],
)
def test_which_edits_make_another_text(first, second, likeness):
    assert TextComparison()(signatures_of([first]), signatures_of([second])) == [likeness]


def test_one_word_of_a_question_or_of_a_chats_request_makes_another_sample():
    passages, ask = phrases(40, 100), "Which of them all was the {} to arrive at the old house"
    pairs = [(passages[at // 2], ask.format(["first", "last"][at % 2])) for at in [*range(80), 3]]
    rows = [{"context": passage, "question": question} for passage, question in pairs]
    chats = [{"messages": [{"role": "user", "content": text} for text in pair]} for pair in pairs]
    for samples in (rows, chats):
        assert copies(select(samples, 4, embed="fast")) == {80: 3}


def test_the_blank_of_a_template_is_no_slip_of_the_pen():
    filled = [f"{TEXT} {animal}" for animal in ("cat", "dog", "horse", "mouse")]
    (other,) = phrases(1, 40, seed=6)
    slips = [
        " ".join(x * (1 + (at == to)) for at, x in enumerate(other.split())) for to in (3, 9, 20)
    ]
    found = copies(select([*filled, other, *slips, *phrases(100, 20)], 4, embed="fast"))
    assert found == {5: 4, 6: 4, 7: 4}


@pytest.mark.parametrize("form", [list, lambda texts: iter([texts[:50], texts[50:]])])
def test_texts_are_confirmed_by_their_words_also_when_scored_later(form, tmp_path):
    texts = [f"{TEXT * 4} {request}" for request in phrases(3, 6, seed=1)] + phrases(100, 20)
    chosen = select(form([texts[0], *texts[2:], texts[5]]), 4, embed="fast")
    assert copies(chosen) == {102: 4}
    chosen.save(tmp_path / "chosen.npz")
    assert copies(Selection.load(tmp_path / "chosen.npz").score([texts[1], f"{texts[9]} ok"])) == {
        1: 8
    }


def test_selections_of_format_5_still_tell_copies_by_their_cells_and_words():
    """The files are `select(orders()[:60], 4)` and `select(phrases(20, 20), 4, embed="fast")`."""
    fixtures, texts = Path(__file__).parent / "fixtures", phrases(22, 20)
    rows = Selection.load(fixtures / "selection-v5-rows.npz")
    assert copies(rows.score(orders()[60:])) == {60: 7}
    torch.testing.assert_close(rows.score(orders()[:60]).outlier_scores, rows.outlier_scores)
    new = [texts[21], f"{texts[3]} ok", f"not {texts[4]}", texts[5].upper()]
    assert copies(Selection.load(fixtures / "selection-v5-texts.npz").score(new)) == {1: 3, 3: 5}


def receipt(total, zoom=1):
    page = Image.new("RGB", (300 * zoom, 400 * zoom), "white")
    draw, font = ImageDraw.Draw(page), ImageFont.load_default(12 * zoom)
    draw.rectangle([0, 0, 300 * zoom, 50 * zoom], fill="navy")
    for row, line in enumerate([*phrases(9, 4), f"total {total}"]):
        draw.text((20 * zoom, (70 + 30 * row) * zoom), line, "black", font)
    return page


def saved(picture, quality=80):
    picture.save(buffer := io.BytesIO(), "jpeg", quality=quality)
    return buffer.getvalue()


@pytest.mark.parametrize("zoom", [1, 6])
def test_one_digit_makes_another_page_and_saving_it_again_does_not(zoom):
    page = receipt("13.50", zoom)
    assert compare_pictures(page, saved(page.resize((240, 320))), True) == NEAR
    assert compare_pictures(saved(page), saved(receipt("18.50", zoom)), True) == DIFFERENT


def test_a_brighter_photograph_is_a_copy_and_a_recoloured_one_is_not():
    photo = landscapes()[0]
    assert compare_pictures(photo, ImageEnhance.Brightness(photo).enhance(1.2), True) == NEAR
    assert compare_pictures(photo, np.asarray(photo)[..., ::-1], True) == DIFFERENT


def test_writing_that_repair_takes_for_dirt_still_tells_arrays_apart():
    pages = [np.asarray(receipt(f"{37 * at}.{at}").convert("L")) for at in [*range(30), 4]]
    chosen = select(np.stack(pages), 3)
    assert copies(chosen) == {30: 4}
    assert len(chosen.outliers) <= 1


def test_one_picture_with_two_questions_is_two_samples():
    photos = landscapes()[:20]
    records = [{"image": photos[at % 20], "question": f"q-{at % 39}"} for at in range(40)]
    records.append(records[3])
    assert copies(select(records, 3)) == {40: 3}
