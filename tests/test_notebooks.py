"""The notebooks' stored outputs are fit to show, since the manual prints them as they are."""

import json
import re
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.fixture(params=NOTEBOOKS, ids=lambda path: path.stem)
def cells(request):
    notebook = json.loads(request.param.read_text("utf-8"))
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def test_every_cell_was_run_in_order(cells):
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))


def test_no_output_holds_an_error_or_a_path(cells):
    for output in (output for cell in cells for output in cell["outputs"]):
        assert output["output_type"] != "error"
        text = "".join(output.get("text") or output["data"]["text/plain"])
        assert not re.search(r"(^|\s)(/\w+/|[A-Z]:\\)", text)


def test_a_plot_on_a_last_line_appears_once(cells):
    for cell in cells:
        if ".plot(" in cell["source"][-1]:
            assert sum("image/png" in output.get("data", {}) for output in cell["outputs"]) == 1
