"""Imports point one way, features stay in their own files, and public names are documented."""

import ast
import importlib.util
from pathlib import Path

import pytest

import atrl
from atrl._families import FAMILIES

PACKAGE = Path(atrl.__file__).parent
NUMERICAL = ["_errors", "_habits", "_core", "_nuisance", "_equations", "_families", "_covariance"]
ORDER = [
    *NUMERICAL,
    "_frames",
    "_formula",
    "_moments",
    "_prepare",
    "_specs",
    "_fitting",
    "_report",
    "_post",
    "_checks",
    "_target_summary",
    "_results",
    "_models",
    "simulation",
    "datasets",
]


def files_of(layer):
    return [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]


def imported(code, package):
    """Give the full name of everything that some code imports, however it is written."""
    names = set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
    return names


def forbidden(code, package, layer):
    allowed = ORDER[: ORDER.index(layer) + 1]
    found = set()
    for name in imported(code, package):
        library, part, *_ = [*name.split("."), None]
        backwards = library == "atrl" and part not in allowed
        if backwards or (layer in NUMERICAL and library in ("pandas", "patsy")):
            found.add(name)
    return found


@pytest.mark.parametrize("layer", ORDER)
def test_imports_point_back_along_the_flow(layer):
    assert files_of(layer)
    for file in files_of(layer):
        package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
        assert not forbidden(file.read_text("utf-8"), package, layer), file


@pytest.mark.parametrize(
    "code",
    [
        "from atrl import _frames",
        "from atrl import DR",
        "import atrl",
        "import atrl._frames.frames",
        "from .._frames import frames",
        "from .. import _frames",
        "from pandas.api import types",
        "import pandas.api.types",
        "def f():\n    import patsy",
    ],
)
def test_that_check_sees_every_form_of_import(code):
    assert forbidden(code, "atrl._core", "_core")


def test_every_module_has_a_place_and_no_folder_is_outsize():
    sizes = {layer: sum(file.stat().st_size for file in files_of(layer)) for layer in ORDER}
    assert {path.stem for path in PACKAGE.iterdir() if path.stem[:2] != "__"} == {*ORDER, "py"}
    assert max(sizes.values()) < sum(sizes.values()) / 5


def test_nothing_asks_which_family_or_nuisance_model_it_has():
    specs = {name for name in atrl.__all__ if name.endswith(("Ratio", "Imputer"))}
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            asks = isinstance(node, ast.Compare | ast.MatchValue | ast.MatchClass) or (
                isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
            )
            if asks:
                words = {getattr(n, "id", getattr(n, "value", None)) for n in ast.walk(node)}
                assert not words & {*specs, *FAMILIES}, f"{file}:{node.lineno}"


def test_every_public_name_is_in_the_api_reference():
    pages = (Path(__file__).parents[1] / "docs").glob("api*")
    files = [file for page in pages for file in (page.glob("*.rst") if page.is_dir() else [page])]
    reference = "".join(file.read_text() for file in files)
    for name in atrl.__all__:
        assert getattr(atrl, name).__doc__ and f"atrl.{name}" in reference
