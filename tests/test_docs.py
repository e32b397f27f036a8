"""The manual's code runs, its links lead somewhere, and it lists all that is public."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_rcs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def shown_in(page):
    """What the page says that its code prints, and each of its commands with what that prints."""
    text = page.read_text()
    printed = re.findall(r"^```python\n(?:(?!```).*\n)*```\n\n```text\n([^`]*)```", text, re.M)
    return printed, re.findall(r"^```text\n\$ (.*)\n([^`]*)```", text, re.M)


def assert_alike(shown, printed):
    """The same words. Rounding differs between processors, so numbers and examples may a little."""
    number = r"\d[\d,]*\.?\d*"
    examples = r"(?m)^((Picked|Flagged|Found|  By class)[^:\n]*): .*"
    shown, printed = (re.sub(examples, r"\1", text) for text in (shown, printed))
    assert re.sub(number, "0", shown) == re.sub(number, "0", printed)
    ours, theirs = (
        [float(x.replace(",", "")) for x in re.findall(number, text)] for text in (shown, printed)
    )
    assert ours == pytest.approx(theirs, rel=0.02, abs=1), printed


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.stem)
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("MPLBACKEND", "agg")

    def run(*words):
        command = [sys.executable, *words]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return done.stdout

    printed, (outputs, commands) = run("-c", code_of(page)), shown_in(page)
    if outputs:
        assert_alike("".join(outputs), printed)
    for command, shown in commands:
        program, *words = command.split()
        is_ours = program == "torch-rcs"  # or else it is cat
        assert_alike(
            shown, run("-m", "torch_rcs", *words) if is_ours else (tmp_path / words[0]).read_text()
        )


def test_the_guides_have_outputs_to_check():
    assert len(shown_in(ROOT / "docs" / "curation.md")[0]) >= 5
    assert len(shown_in(ROOT / "docs" / "command-line.md")[1]) >= 4


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_resolve(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", h).lower().replace(" ", "-") for h in headings
            ]


def test_the_reference_lists_every_public_name():
    assert all(hasattr(torch_rcs, name) for name in torch_rcs.__all__)  # which loads them
    public = {name for name in vars(torch_rcs) if not name.startswith("_")} - {"lightning"}
    assert public == set(torch_rcs.__all__) - {"__version__"}
    assert public <= set(re.findall(r"`(\w+)`", (ROOT / "docs" / "reference.md").read_text()))


def test_selecting_needs_only_torch_and_numpy():
    optional = ["tqdm", "lightning", "matplotlib", "sklearn", "scipy", "PIL", "av", "pyarrow"]
    code = (
        f"import sys; sys.modules.update(dict.fromkeys({optional})); import torch, torch_rcs; "
        "print(len(torch_rcs.select(torch.rand(30, 9), 4).indices))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300
    )
    assert result.stdout == "4\n", result.stderr
