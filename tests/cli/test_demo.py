import json
from pathlib import Path


def test_the_demo_beats_random_picks_and_replaces_only_its_own_files(run, rows):
    status, printed, errors = run("demo")
    assert (status, errors) == (0, "")
    assert "the 50 picks" in printed
    folder = Path("torch-rcs-demo")
    first = rows(folder / "selection.csv")
    assert len({row["index"] for row in first}) == 50
    assert (folder / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "50 picks from 1,197 digits" in (folder / "report.html").read_text("utf-8")

    accuracy = json.loads(run("demo", "--json", "-o", folder)[1])["accuracy"]
    assert accuracy["picks"] > accuracy["random"] + 0.1
    assert rows(folder / "selection.csv") == first

    (folder / "selection.csv").write_text("edited")
    assert "--overwrite" in run("demo", "-o", folder)[2]
    assert (folder / "selection.csv").read_text() == "edited"
