import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from torch_rcs._input.reading import Options, read


@pytest.fixture
def matrices():
    generator = np.random.default_rng(0)
    clean = generator.normal(size=(90, 2)) @ generator.normal(size=(2, 48))
    return clean, 20.0 * (generator.random(clean.shape) < 0.03)


@pytest.mark.parametrize("name", ["data.npy", "data.pt"])
def test_planted_parts_come_back_in_the_inputs_shape(run, matrices, take_route, name):
    take_route("small blocks")
    clean, spikes = (matrix.reshape(90, 6, 8) for matrix in matrices)
    np.save("data.npy", clean + spikes)
    torch.save(torch.tensor(clean + spikes).float(), "data.pt")
    status, printed, _ = run("decompose", name, "--json")
    assert (status, json.loads(printed)["rank"]) == (0, 2)
    np.testing.assert_allclose(np.load("torch-rcs-data-parts/low_rank.npy"), clean, atol=0.01)
    np.testing.assert_allclose(np.load("torch-rcs-data-parts/sparse.npy"), spikes, atol=0.01)


def test_a_table_comes_back_in_its_own_units_with_gaps_filled(run, rows, matrices):
    clean, spikes = matrices
    units = 10.0 ** (np.arange(48) % 4)
    cells = ((clean + spikes) * units).astype(str)
    cells[3, 5] = ""
    lines = [f"r{at}," + ",".join(row) for at, row in enumerate(cells)]
    Path("t.csv").write_text("\n".join(["id," + ",".join(f"c{at}" for at in range(48)), *lines]))
    assert run("decompose", "t.csv", "-o", "out")[0] == 0
    for name, expected in (("low_rank", clean), ("sparse", spikes)):
        table = rows(f"out/{name}.csv")
        assert [row.pop("id") for row in table] == [f"r{at}" for at in range(90)]
        values = np.array([list(row.values()) for row in table], float)
        np.testing.assert_allclose(values / units, expected, atol=0.02)


def test_more_than_memory_holds_is_refused(run, planted, monkeypatch):
    monkeypatch.setattr("torch_rcs._storage.blocks.Sizes.MEMORY", 1000)
    status, _, errors = run("decompose", "data.npy")
    assert (status, "decomposing data.npy needs about" in errors) == (1, True)


def test_a_moving_square_goes_to_the_foreground(run, clip):
    assert run("decompose", "clip.mkv", "--rank", 3, "-o", "out")[0] == 0
    back, fore = (read(Path(f"out/{name}ground.mp4"), Options()) for name in ("back", "fore"))
    assert (len(back.samples), back.pictures.frame_rate) == (36, 12)
    square = (clip == 255).all(-1)
    back, fore = (source.samples[:, :35, :49].mean(-1) for source in (back, fore))
    assert back[square].mean() < 120
    assert fore[square].mean() > 230
    assert np.abs(fore[~square] - 128).mean() < 3
    assert Path("out/preview.png").exists()


@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_a_folder_of_frames_is_treated_as_its_video(run, clip, mode):
    Path("frames").mkdir()
    for time, frame in enumerate(clip):
        Image.fromarray(frame).convert(mode).save(f"frames/{time}.png")  # 10 sorts before 2
    status, printed, _ = run("decompose", "frames", "-o", "out", "--rank", 3)
    assert (status, "frames of a clip" in printed) == (0, True)
    square = (clip == 255).all(-1)
    fore = read(Path("out/foreground.mp4"), Options()).samples[:, :35, :49].mean(-1)
    assert fore[square].mean() > 230
    assert np.abs(fore[~square] - 128).mean() < 3
    assert len(np.load("out/sparse.npy")) == len(clip)


@pytest.mark.filterwarnings("always:the split cannot be trusted")
def test_unrelated_pictures_are_no_clip(run):
    Path("faces").mkdir()
    for at, pixels in enumerate(np.random.default_rng(0).integers(0, 255, (20, 8, 8), np.uint8)):
        Image.fromarray(pixels).save(f"faces/{at}.png")
    status, _, errors = run("decompose", "faces", "-o", "out")
    assert (status, "cannot be trusted" in errors) == (0, True)
    assert json.loads(Path("out/summary.json").read_text())["converged"] is False
    assert not Path("out/foreground.mp4").exists()


@pytest.mark.parametrize("shape", [(50,), (50, 1), (1, 50)])
def test_a_single_series_is_told_what_to_do(run, shape):
    np.save("series.npy", np.arange(50.0).reshape(shape))
    status, _, errors = run("decompose", "series.npy", "-o", "out")
    assert (status, "Fold it by its period" in errors, Path("out").exists()) == (1, True, False)
