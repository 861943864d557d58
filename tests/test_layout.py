"""Imports point one way, and the public names are the documented ones."""

import ast
from pathlib import Path

import pytest

import atrl

PACKAGE = Path(atrl.__file__).parent
ORDER = [
    "_errors",
    "_core",
    "_nuisance",
    "_equations",
    "_covariance",
    "_specs",
    "_data",
    "_fitting",
    "_report",
    "_checks",
    "_target_summary",
    "_results",
    "_models",
    "simulation",
    "datasets",
]
NUMERICAL = ["_core", "_nuisance", "_equations", "_covariance"]


@pytest.mark.parametrize("layer", ORDER)
def test_imports_point_back_along_the_flow(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    ours = {module.split(".")[1] for module in modules if module.startswith("atrl.")}
    assert files and ours <= set(ORDER[: ORDER.index(layer) + 1])
    if layer in NUMERICAL:
        assert not modules & {"pandas", "patsy"} and not ours & {"_specs", "_data"}


def test_every_public_name_is_in_the_api_reference():
    reference = (Path(__file__).parents[1] / "docs" / "api.rst").read_text()
    for name in atrl.__all__:
        assert getattr(atrl, name).__doc__ and f"atrl.{name}" in reference
