"""review.html in a real browser: decide, reload, save, apply.

It needs Chromium, or the browser that TORCH_RCS_BROWSER names; with that set, none is an error.
"""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from benchmarks.planted import blobs, scenes, sentences
from torch_rcs._input.content.encoders.packaged import EfficientNet, WordLlama
from torch_rcs._report import review

pytestmark = [pytest.mark.usefixtures("no_report"), pytest.mark.xdist_group("browser")]
HOSTILE = "=1+1</script><img src=x onerror=\"document.title='run'\"><!--, é"


@pytest.fixture(scope="module")
def browser():
    wanted = os.environ.get("TORCH_RCS_BROWSER")
    path = shutil.which(wanted or "chromium")
    if not path and not wanted:
        pytest.skip("needs Chromium")
    assert path, f"{wanted} is not installed"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def page(browser):
    """With no network. It fails the test on any error, or on a request for another file."""
    troubles = []
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.set_default_timeout(20_000)
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: troubles.append(message.text))
        page.on(
            "request",
            lambda x: x.url.startswith("data:") or "review.html" in x.url or troubles.append(x.url),
        )
        yield page
    assert not troubles


def visit(page):
    page.goto(Path("out/review.html").resolve().as_uri())


def current(page):
    return int(page.locator("article.current").get_attribute("data-index"))


def saved(page):
    """The flags that apply what the page saves after a reload."""
    page.reload()
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(download.value.suggested_filename)
    return "--decisions", "decisions.csv"


def press(page, keys):
    """The sample that each key was pressed on."""
    return [(current(page), page.keyboard.press(key))[0] for key in keys]


def test_a_folder(summary, page, monkeypatch):
    photos, places = scenes(20)
    for at, (photo, place) in enumerate(zip(photos, places, strict=True)):
        folder = Path("photos", ("temple", "flower")[place ^ (at < 3)])
        folder.mkdir(parents=True, exist_ok=True)
        photo.save(folder / f"{at}<b>.jpg")
    names = {row["index"]: Path(row["file"]) for row in summary("photos")["doubtful_labels"]}
    visit(page)
    widths = page.locator("article.current img").evaluate_all("all => all.map(x => x.naturalWidth)")
    assert (len(widths), min(widths) > 0) == (7, True)
    moved, kept, dropped = (names[index] for index in press(page, "rkd"))

    monkeypatch.setattr(EfficientNet, "__init__", None)  # the features come from the cache
    summary("photos", *saved(page), "--write-clean", "clean")
    written = {path.name: path.parent.name for path in Path("clean").rglob("*.jpg")}
    assert {written[moved.name], moved.parent.name} == {"temple", "flower"}
    assert (written[kept.name], dropped.name in written) == (kept.parent.name, False)
    assert Path("photos", moved).exists()


def test_a_text_file_whose_text_stays_text(summary, page, run, monkeypatch):
    texts, topics = sentences(30)
    labels = [[HOSTILE, "b", "c"][(topic + (at < 2)) % 3] for at, topic in enumerate(topics)]
    frame = pd.DataFrame({"text": [f"{text} </script><b>" for text in texts], "label": labels})
    frame.to_json("<i>.jsonl", orient="records", lines=True)
    summary("<i>.jsonl")
    visit(page)
    assert HOSTILE in page.inner_text("#cards")
    assert frame.text[current(page)] in page.inner_text("article.current")
    assert (page.title(), page.locator("img, i").count()) == ("Review: <i>.jsonl", 0)
    assert set(press(page, "rr")) == {0, 1}

    flags = saved(page)
    assert ",=1" not in Path("decisions.csv").read_text("utf-8").replace('"', "")
    monkeypatch.setattr(WordLlama, "__init__", None)
    summary("<i>.jsonl", *flags, "--write-clean", "clean.jsonl")
    assert pd.read_json("clean.jsonl", lines=True).label[:2].tolist() == [HOSTILE, "b"]

    frame[::-1].to_json("other.jsonl", orient="records", lines=True)
    assert "row 2: row 0 is not the one" in run("select", "other.jsonl", *flags)[2]


@pytest.fixture
def table(tmp_path):
    """Six wrong labels, two of each pair of classes; a copy; and a leak."""
    samples, groups = (part.numpy() for part in blobs(3, 40, 6, spread=0.1))
    names, wrong = np.array(["ant", "bee", "cow"]), np.arange(120) < 6
    frame = pd.DataFrame(samples).add_prefix("x").assign(label=names[(groups + wrong) % 3])
    pd.concat([frame, frame[50:51]]).to_csv(tmp_path / "t.csv", index=False)
    frame[60:61].to_csv(tmp_path / "test.csv", index=False)
    return frame.assign(truth=names[groups])


def test_a_table_in_bulk_and_over_two_rounds(summary, page, table, rows):
    words = "t.csv", "--against", "test.csv", "--write-clean", "clean.csv"
    summary(*words)
    visit(page)
    assert page.locator("article.current tr").count() == 8
    page.select_option("#group", "ant → cow")
    page.click("text=Drop all")
    page.keyboard.press("u")
    page.click("text=Relabel all as suggested")
    assert page.inner_text("#status") == "0 kept, 0 dropped, 2 relabelled"
    page.select_option("#group", "cow → bee")
    page.focus("article.current")
    (typed,) = press(page, "l")
    page.keyboard.type("an\n")
    page.keyboard.press("ArrowLeft")
    assert press(page, "k") == [60]
    page.click("#tabs [name=copy]")
    page.click("text=Keep the copies")

    doubts = summary(*words, *saved(page))["doubtful_labels"]
    labels = pd.concat([table.label, table.label[50:51]], ignore_index=True)
    labels[[2, 5, typed]] = ["cow", "cow", "ant"]
    clean = labels.drop([row["index"] for row in doubts])
    assert pd.read_csv("clean.csv").label.tolist() == clean.tolist()
    assert {2, 5, typed} <= set(clean.index)

    visit(page)
    page.fill("#high", "0.1")
    assert page.locator("article").count() == 0
    page.fill("#high", "1")
    page.click("text=Drop all")
    saved(page)
    expected = ["drop"] * len(doubts) + ["keep"] * 2 + ["relabel"] * 3
    assert sorted(row["decision"] for row in rows("decisions.csv")) == expected


def test_it_fits_a_phone_and_follows_dark_mode(summary, page, table):
    summary("t.csv")
    page.set_viewport_size({"width": 340, "height": 700})
    shades = []
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        visit(page)
        assert page.evaluate("document.documentElement.scrollWidth") <= 340
        shades.append(
            page.evaluate("+getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0]")
        )
    assert shades[0] > 200 > 50 > shades[1]


def test_many_flags_are_paged_and_the_rest_is_owned_up_to(summary, page, monkeypatch):
    monkeypatch.setattr(review, "MOST", 50)
    samples, groups = (part.numpy() for part in blobs(3, 200, 20, spread=0.1))
    np.savez("d.npz", samples=samples, labels=(groups + (np.arange(600) < 90)) % 3)
    order = [row["index"] for row in summary("d.npz")["doubtful_labels"]]
    visit(page)
    assert f"of {len(order)}. All are in doubtful_labels.csv" in page.inner_text("#cut")
    assert press(page, "k" * 25) == order[:25]
    assert page.locator("article").count() == 20
    page.reload()
    assert current(page) == order[25]
