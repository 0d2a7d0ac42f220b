from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[3] / "examples" / "questions.ipynb"


@pytest.mark.slow
def test_the_notebook_goes_from_a_frame_to_answers_and_a_frontier(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
    pages = [output.data["text/html"] for output in outputs if "data" in output]
    answers = [page for page in pages if "Simulated data. Lifts over the logged rule" in page]
    assert len(answers) == 4
    assert sum("range " in page for page in answers) == 3
    assert sum("vega-lite" in page for page in pages) == 4
    assert "revenue_lift" in pages[-1]
