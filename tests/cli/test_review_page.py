"""review.html in a real browser: decide, reload, save, apply.

It needs Chromium, or the browser that TORCH_RCS_BROWSER names; with that set, none is an error.
"""

import os
import shlex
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
    """With no network. It fails the test on any error, or on a request for more than a photo."""
    troubles = []
    with browser.new_context(offline=True) as context:
        page = context.new_page()
        page.set_default_timeout(20_000)
        page.on("pageerror", troubles.append)
        page.on("console", lambda message: troubles.append(message.text))
        page.on(
            "request",
            lambda x: (
                x.url.startswith("data:")
                or "review.html" in x.url
                or x.url.endswith(".jpg")
                or troubles.append(x.url)
            ),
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
    page.click("#tabs [name=duplicates]")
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


def clean_rows(run, page):
    """Follow the page's advice, and return the indices and labels that are then written."""
    saved(page)
    program, *words = shlex.split(page.inner_text("#again"))
    status, _, errors = run(*words)
    assert (program, status) == ("torch-rcs", 0), errors
    return pd.read_csv(words[words.index("--write-clean") + 1]).set_index("id").label


@pytest.fixture
def tangled(table, summary, page):
    """Row 0 has a wrong label and leaks. 120 copies 50, and 121 copies 1, whose label is wrong."""
    frame = pd.concat([table, table.iloc[[50, 1]]], ignore_index=True).drop(columns="truth")
    frame.to_csv("my table.csv", index_label="id")
    frame.iloc[[0, 60]].to_csv("test.csv", index=False)
    summary("my table.csv", "--against", "test.csv")
    visit(page)
    return table.truth


def card(page, kind, index):
    page.click(f"#tabs [name={kind}]")
    return page.locator(f"article[data-index='{index}']")


def test_keeping_the_copies_keeps_both_rows(run, page, tangled):
    card(page, "duplicates", 50).get_by_text("Keep the copies").click()
    assert {50, 120} <= set(clean_rows(run, page).index)


def test_keeping_all_labels_does_not_keep_a_leak(run, page, tangled):
    page.click("text=Keep all")
    page.click("#tabs [name=leaks]")
    page.click("text=Drop all")
    assert set(range(120)) - set(clean_rows(run, page).index) == {0, 60}


@pytest.mark.parametrize("order", [1, -1])
def test_a_new_label_outlasts_keeping_a_leak_or_a_copy(run, page, tangled, order):
    clicks = [
        ("doubtful_labels", 0, ".relabel"),
        ("doubtful_labels", 121, ".relabel"),
        ("leaks", 0, ".keep"),
        ("duplicates", 1, ".keep"),
    ]
    for kind, index, button in clicks[::order]:
        card(page, kind, index).locator(f"button{button}").first.click()
    assert clean_rows(run, page)[[0, 121]].tolist() == tangled[:2].tolist()


def test_earlier_decisions_are_seen_changed_and_cleared(run, page, tangled):
    for index, text in ((2, "Drop"), (3, "Keep"), (4, "Relabel as")):
        card(page, "doubtful_labels", index).get_by_text(text).click()
    assert {2, 3, 4} & set(clean_rows(run, page).index) == {3, 4}
    visit(page)
    assert f"Relabelled as {tangled[4]}" in card(page, "earlier", 4).inner_text()
    card(page, "earlier", 2).get_by_text("Keep").click()
    card(page, "earlier", 3).get_by_text("Clear").click()
    clean = clean_rows(run, page)
    assert ({2, 3, 4} & set(clean.index), clean[4]) == ({2, 4}, tangled[4])


def test_a_double_click_or_a_held_key_decides_on_one_sample(page, tangled):
    page.locator("button.drop").first.dblclick()
    page.locator(".current .drop").dispatch_event("click", {"detail": 2})
    assert page.inner_text("#status") == "0 kept, 1 dropped, 0 relabelled"
    for _ in range(4):
        page.keyboard.down("d")
    assert page.inner_text("#status") == "0 kept, 2 dropped, 0 relabelled"


def test_another_label_column_has_its_own_decisions(summary, page, table):
    table.assign(truth=table.label.replace("ant", "asp")).to_csv("t.csv", index=False)
    summary("t.csv", "--labels", "label", "--ignore", "truth")
    visit(page)
    press(page, "dd")
    summary("t.csv", "--labels", "truth", "--ignore", "label")
    visit(page)
    assert page.inner_text("#status") == "0 kept, 0 dropped, 0 relabelled"


def test_a_photograph_is_enlarged_and_a_typed_label_checked(summary, page):
    photos, places = scenes(20)
    for at, (photo, place) in enumerate(zip(photos, places, strict=True)):
        folder = Path("photos", ("007", "Flower")[place ^ (at < 3)])
        folder.mkdir(parents=True, exist_ok=True)
        photo.resize((900, 700)).save(folder / f"{at} #.jpg")
    summary("photos")
    visit(page)
    page.click("article.current img")
    page.wait_for_function("() => document.querySelector('#zoom img').naturalWidth === 900")
    assert page.locator("#zoom img").bounding_box()["height"] > 600
    page.keyboard.press("d")
    page.keyboard.press("Escape")
    page.keyboard.press("l")
    hints = {"7": "The class 007", " FLOWER": "The class Flower", "a  b": "A new class: a b"}
    for typed, hint in (hints | {"(none)": "stands for no label", "a:b": "a folder"}).items():
        page.fill("#label", typed)
        assert hint in page.inner_text("#hint")
    page.keyboard.press("Enter")
    assert page.inner_text("#status") == "0 kept, 0 dropped, 0 relabelled"


def test_the_arrow_between_right_to_left_labels_points_to_the_suggestion(summary, page, table):
    names = {"ant": "نملة", "bee": "نحلة", "cow": "بقرة"}
    table.drop(columns="truth").replace(names).to_csv("t.csv", index=False)
    summary("t.csv")
    visit(page)
    given, suggested = page.evaluate(
        """(names) => {
          const line = document.createElement("p"), range = new Range();
          line.textContent = [...document.getElementById("group").options]
            .map((x) => x.text).find((x) => new RegExp(names.join(".*")).test(x));
          document.body.append(line);
          return names.map((name) => {
            range.setStart(line.firstChild, line.textContent.indexOf(name));
            range.setEnd(line.firstChild, line.textContent.indexOf(name) + name.length);
            return range.getBoundingClientRect().x;
          });
        }""",
        [names["ant"], names["cow"]],
    )
    assert given < suggested


def test_a_card_shows_the_users_own_cells_of_a_wide_table(summary, page):
    samples, groups = (part.numpy() for part in blobs(3, 40, 60, spread=0.1))
    frame = pd.DataFrame(samples * np.geomspace(1, 1e4, 60)).add_prefix("x").map("{:.3f}".format)
    frame = frame.assign(town=np.array(["Oslo", "Lima", "Pune"])[groups])
    frame = frame.assign(label=(groups + (np.arange(120) < 3)) % 3)
    for part, shown in ((frame.iloc[:, 50:], 11), (frame, 40)):
        part.to_csv("t.csv", index=False)
        summary("t.csv")
        visit(page)
        names = page.locator("article.current tr").first.locator("th").all_inner_texts()[1:]
        cells = page.locator("article.current tr.subject td").all_inner_texts()
        assert (len(cells), cells) == (shown, part.loc[current(page), names].tolist())
