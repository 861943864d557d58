"""Imports point one way, features stay in their own files, and public names are documented."""

import ast
import graphlib
import importlib.util
import re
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
    "_external",
    "simulation",
    "datasets",
]


def files_of(layer):
    return [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]


def imported(code, package):
    """The full name of everything that some code imports, however it is written."""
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


def circle(codes):
    """Some modules that import each other in a circle, if only for types or inside a function."""
    modules = {name.removesuffix(".__init__") for name in codes}
    graph = {}
    for name, code in codes.items():
        names = imported(code, name.rpartition(".")[0])
        graph[name.removesuffix(".__init__")] = modules & {
            own if own in modules else own.rpartition(".")[0] for own in names
        }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return set(error.args[1])
    return set()


def test_no_modules_import_each_other_in_a_circle():
    codes = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file.read_text("utf-8")
        for file in PACKAGE.rglob("*.py")
    }
    assert not circle(codes)
    codes["atrl._equations.terms"] += "if TYPE_CHECKING:\n    from .family import Family"
    assert circle(codes) == {"atrl._equations.terms", "atrl._equations.family"}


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


def documented():
    """The names that the API pages' directives take from the docstrings."""
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.rst")
    text = "".join(page.read_text("utf-8") for page in pages)
    return set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", text, re.MULTILINE))


def test_every_public_name_is_in_the_api_reference():
    wanted = {f"atrl.{name}" for name in atrl.__all__ if name != "datasets"}
    wanted |= {f"atrl.datasets.{name}" for name in atrl.datasets.__all__}
    # These two pages list their members one by one, to put them in order.
    for public in (atrl.DR, atrl.Results):
        members = [name for name in dir(public) if not name.startswith("_")]
        wanted |= {f"atrl.{public.__name__}.{name}" for name in members}
    assert not wanted - documented()


@pytest.mark.parametrize("module", [atrl, atrl.datasets, atrl.simulation])
def test_every_public_class_and_function_has_an_example(module):
    for name in module.__all__:
        public = getattr(module, name)
        is_error = isinstance(public, type) and issubclass(public, Exception)
        assert public.__doc__, name
        assert is_error or not callable(public) or ">>> " in public.__doc__, name
