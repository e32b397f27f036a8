import io
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot

import torch_rcs

matplotlib.use("Agg")
AWKWARD = ['<img src="x">', r"$\frac$", "_a&b"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append({"tag": tag, **dict(attributes)})

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def dirty():
    """Three classes, with an outlier, a wrong label, a spike and a gap."""
    generator = np.random.default_rng(0)
    planes = generator.normal(size=(3, 2, 108))
    samples = np.array([generator.normal(size=2) @ planes[at % 3] for at in range(60)])
    labels = [AWKWARD[at % 3] for at in range(60)]
    samples[4], labels[7] = generator.normal(size=108), AWKWARD[0]
    samples[9, 5], samples[11, 6] = 777, np.nan
    return samples, labels


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def page_of(tmp_path):
    def page_of(data, k, **keywords):
        torch_rcs.curate(data, k, **keywords).save(tmp_path / "out")
        return Page((tmp_path / "out" / "report.html").read_text("utf-8"))

    return page_of


@pytest.mark.parametrize("shape", [(108,), (9, 12), (3, 6, 6)])
def test_the_page_stands_alone_and_names_stay_text(page_of, tmp_path, dirty, shape):
    samples, labels = dirty
    names = [f'"><script>{at}' for at in range(60)]
    np.savez(tmp_path / "&lt;data.npz", x=samples.reshape(-1, *shape), y=labels, ids=names)
    page = page_of(tmp_path / "&lt;data.npz", 6)
    assert all(text in page.text for text in [*AWKWARD, "&lt;data", names[4], names[7], names[9]])
    assert "script" not in {tag["tag"] for tag in page.tags}
    ids = {f"#{tag['id']}" for tag in page.tags if "id" in tag}
    links = [tag[key] for tag in page.tags for key in ("src", "href") if key in tag]
    assert {link for link in links if not link.startswith("data:")} - ids == {"review.html"}
    assert {f"#pick-{rank}" for rank in range(1, 7)} <= ids
    assert any(tag["tag"] == "figure" for tag in page.tags) == (len(shape) > 1)


def test_a_tables_repairs_are_shown_in_its_own_units(page_of, dirty):
    table = {f"c{at}": 5 + 10 * column for at, column in enumerate(dirty[0].T)}
    table["story"] = [f"a story <{at}> of few words" for at in range(60)]
    text = page_of(table, 6, standardise=True).text
    assert "a story <" in text
    assert "c57,775" in text
    assert "c6missing" in text


@pytest.mark.parametrize(
    "samples",
    [np.ones((1, 1)), np.zeros((120, 6, 6)), np.arange(8.0)[:, None], 1e25 * np.eye(5, dtype="f")],
    ids=["one number", "all black", "one feature", "huge"],
)
@pytest.mark.filterwarnings("ignore:the clean data leaves out")
def test_degenerate_data_still_gets_a_page(page_of, samples):
    assert f"1 pick from {len(samples)} sample" in page_of(samples, 1).text


def test_plot_shows_the_picks_of_a_dataset_and_the_curve(dirty):
    samples, labels = torch.tensor(dirty[0]).view(-1, 3, 6, 6), dirty[1]
    dataset = torch.utils.data.TensorDataset(samples, torch.zeros(60))
    chosen = torch_rcs.select(dataset, 6, labels)
    figure = torch_rcs.plot(chosen, dataset, labels)
    figure.savefig(io.BytesIO())
    panels = {axes.get_title("left").split()[0].strip(","): axes for axes in figure.axes}
    assert {"Picks", "Outliers", "Doubtful", "Repairs", "Map"} <= panels.keys()
    for image, pick in zip(panels["Picks"].images, chosen.indices, strict=True):
        shown, sample = image.get_array().ravel(), samples[pick].permute(1, 2, 0).ravel()
        assert np.corrcoef(shown, sample.nan_to_num().clamp(-5, 5).numpy())[0, 1] > 0.9
    np.testing.assert_allclose(panels["How"].lines[0].get_ydata(), 100 * chosen.explained)


def test_plot_of_vectors_and_of_the_wrong_samples(dirty):
    chosen = torch_rcs.select(dirty[0], 6)
    titles = [axes.get_title("left") for axes in torch_rcs.plot(chosen, dirty[0]).axes]
    assert [title.split()[0] for title in titles] == ["Map", "How", "Outlier"]
    with pytest.raises(ValueError, match="the 60 that the selection was made from, got 59"):
        torch_rcs.plot(chosen, dirty[0][1:])
    assert len(pyplot.get_fignums()) == 1
