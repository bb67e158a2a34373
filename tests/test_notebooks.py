from pathlib import Path

import jupyter_client
import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# A notebook finds no names of the last one's, and must choose its own precision.
AFRESH = """
import gc; gc.disable()
import jax
jax.config.update("jax_enable_x64", False)
%reset -f
"""


@pytest.fixture(scope="module")
def kernel():
    """One for all, since to start it and import JAX takes as long as most of the notebooks do."""
    manager = jupyter_client.KernelManager(client_class="jupyter_client.AsyncKernelClient")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND")
        manager.start_kernel()
    yield manager
    manager.shutdown_kernel(now=True)


def pictures(notebook):
    outputs = (output for cell in notebook.cells for output in cell.get("outputs", []))
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_small_with_its_pictures(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(AFRESH))
    client = nbclient.NotebookClient(notebook, kernel, timeout=300)
    client.execute()
    client.kc.stop_channels()
    assert stored == pictures(notebook) > 0
    assert path.stat().st_size < 500_000
