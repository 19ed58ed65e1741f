"""Rules of the source's own layout."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

SOURCE = Path(__file__).parent.parent / "evodyn"
INTERNALS = r"jax\.(_src|core|extend|interpreters)\b|make_jaxpr|\.(eqns|primitive|invars|aval)\b"

# Each folder or file imports only from itself and from those before it.
LAYERS = [
    "_version",
    "_errors",
    "_hooks",
    "_display",
    "_numerics",
    "_model",
    "_ecology",
    "_genetics",
    "_invasion",
    "_structured",
    "_space",
    "_strategies",
    "_trajectories",
    "_individuals",
    "_fitting",
    "_grids",
    "_bifurcations",
    "_files",
    "_report",
    "_figures",
    "_wiring",
    "__init__",
    "_cli",
    "__main__",
]


def layer_of(module):
    """`evodyn` itself, and each public name in it, is `__init__`."""
    first = (module.split(".") + [""])[1]
    return first if first in LAYERS else "__init__"


def modules_named(text, package):
    """Every module of evodyn that a source imports anywhere, or names in a string as if to."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Constant) and re.match(r"evodyn\._\w+", str(node.value)):
            yield node.value
        elif isinstance(node, ast.Call) and re.search("import_", ast.unparse(node.func)):
            for name in (x.value for x in node.args[:1] if isinstance(x, ast.Constant)):
                yield resolve_name(name, package)


def upward(text, module):
    own, package = LAYERS.index(layer_of(module)), module.rpartition(".")[0]
    ours = [name for name in modules_named(text, package) if name.split(".")[0] == "evodyn"]
    return [name for name in ours if LAYERS.index(layer_of(name)) > own]


def sources():
    for path in sorted([*SOURCE.rglob("*.py"), *SOURCE.rglob("*.pyi")]):
        parts = path.relative_to(SOURCE.parent).with_suffix("").parts
        if parts[1] != "models":  # which a wheel carries, and which are a user's code
            yield ".".join(parts), path.read_text("utf-8")


def test_every_folder_has_its_place():
    assert {module.split(".")[1] for module, _ in sources()} == set(LAYERS)


def test_no_import_reaches_upwards():
    found = {module: upward(text, module) for module, text in sources()}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "text",
    [
        "import evodyn._report.page",
        "import evodyn as ed",
        "from evodyn import attractor",
        "from evodyn import _report",
        "from .._report import page",
        "def f():\n    from evodyn._report import page",
        "if TYPE_CHECKING:\n    from evodyn._report.page import Page",
        "import_module('evodyn').__version__",
        "importlib.import_module(f'evodyn._report.{name}')",
        "__import__('evodyn')",
    ],
)
def test_an_upward_import_is_seen_in_any_form(text):
    assert upward(text, "evodyn._model.model")
    assert not upward(text, "evodyn._cli.app")


def test_one_module_reads_the_internals_of_jax():
    paths = SOURCE.rglob("*.py")
    readers = [path.name for path in paths if re.search(INTERNALS, path.read_text("utf-8"))]
    assert readers == ["jaxprs.py"]
