"""Run notebooks, and store them with their text and plots: python .ci/store_notebooks.py FILE..."""

import base64
import io
import sys
import tempfile

import nbformat
from nbclient import NotebookClient
from PIL import Image


def smaller(png):
    """The same plot in 64 colours, at about a third of the size."""
    image = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    image.quantize(64, Image.Quantize.FASTOCTREE).save(file := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    metadata = notebook.metadata.copy()
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, record_timing=False, resources=resources).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress bars and logs are of one machine
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            for data in (output.get("data", {}) for output in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = smaller(data["image/png"])
    notebook.metadata = metadata
    nbformat.write(notebook, path)
