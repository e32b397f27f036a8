import csv
import json

import numpy as np
import pytest

from torch_rcs._cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def summary(run):
    """Selects into `out`, and returns the summary with the standard error as `errors`."""

    def summary(*words, k=4):
        status, printed, errors = run(
            "select", *words, "-k", k, "-o", "out", "--overwrite", "--json"
        )
        assert status == 0, errors
        return json.loads(printed) | {"errors": errors}

    return summary


@pytest.fixture
def rows():
    def rows(path):
        with open(path, encoding="utf-8-sig", newline="") as file:
            return list(csv.DictReader(file))

    return rows


@pytest.fixture
def planted(tmp_path):
    """60 samples from three planes, in turn, saved as data.npy."""
    generator = np.random.default_rng(0)
    planes = generator.normal(size=(3, 2, 40))
    samples = np.array([generator.normal(size=2) @ planes[at % 3] for at in range(60)]).round(4)
    np.save(tmp_path / "data.npy", samples)
    return samples


@pytest.fixture
def clip(tmp_path):
    """Three shots of 12 frames with odd sides, each crossed by a white square."""
    import av

    shots = np.random.default_rng(0).integers(0, 160, (3, 5, 7, 3), np.uint8)
    frames = shots.repeat(12, 0).repeat(7, 1).repeat(7, 2)
    for at, frame in enumerate(frames):
        frame[12:18, 4 * (at % 12) :][:, :4] = 255
    with av.open(str(tmp_path / "clip.mkv"), "w") as container:
        stream = container.add_stream("ffv1", 12, width=49, height=35, pix_fmt="bgr0")
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        container.mux(stream.encode())
    return frames


@pytest.fixture
def no_report(monkeypatch):
    """Drawing takes most of a small run, and many tests never look at it."""
    monkeypatch.setattr("torch_rcs._report.page.render", lambda *_: "")
