import nbclient
import nbformat
import pytest

from common import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_runs_at_reduced_size(path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code), "commit notebooks with their outputs"
    for cell in code:
        cell.source = cell.metadata.get("reduced", cell.source)
    code[0].source = "%matplotlib inline\n" + code[0].source
    nbclient.execute(notebook, timeout=250)
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)
