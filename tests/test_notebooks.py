"""Every notebook runs, on small settings, and is stored with its plots."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_the_notebooks_are_found():
    assert NOTEBOOKS


@each_notebook
def test_is_stored_with_its_plots_small_and_with_public_names_only(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            assert cell.execution_count
            drawn = any("image/png" in output.get("data", {}) for output in cell.outputs)
            assert drawn or "plt.show()" not in cell.source
            assert not re.search(r"\._[a-z]|\.schedule", cell.source)
    assert path.stat().st_size < 300_000


@each_notebook
def test_runs_and_plots(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_RCS_QUICK", "1")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for output in outputs_of(notebook))
