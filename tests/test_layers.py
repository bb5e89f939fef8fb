"""The rooms depend on each other one way, and our methods are written as a user's would be."""

import ast
import dataclasses
import importlib
import re
import textwrap
from pathlib import Path

import pytest

import jaxrobust as rb
from jaxrobust._statement import released as released_task
from jaxrobust._statement.skeleton import _real_fields
from jaxrobust.surrogate import _released as released_posterior

PACKAGE = Path(rb.__file__).parent
SOURCES = sorted(PACKAGE.rglob("*.py"))
METHODS = [path for path in SOURCES if path.relative_to(PACKAGE).parts[0] == "methods"]
LAYERS = """_disk _statement _text search kriging criteria surrogate methods _programs _calls _simulators _results
    _files _runners _analysis problems _comparison _campaign _report _cli plot __main__""".split()  # noqa: SIM905
PUBLIC = ["jaxrobust", *(f"jaxrobust.{name}" for name in "criteria kriging search surrogate surrogate.checks".split())]  # noqa: SIM905
NAMED_TUPLE_MEMBERS = {"_replace", "_asdict", "_fields", "_make"}
WAYS_AROUND_IMPORTS = {"importlib", "sys", "builtins", "inspect", "__import__", "eval", "exec", "vars", "globals"}
WAYS_AROUND_ATTRIBUTES = {"getattr", "hasattr", "setattr", "attrgetter", "__dict__", "__globals__", "__getattribute__"}


def imports():
    """Each layer, with every module of the package that it imports from and the names that it takes."""
    for path in SOURCES:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        tree = ast.parse(path.read_text())
        # A record prints itself by the report's text, which is the one way back to a later room.
        printing = [node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef) and node.name == "__repr__"]
        exempt = {id(node) for function in printing for node in ast.walk(function)}
        for node in ast.walk(tree):
            if id(node) in exempt:
                continue
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("jaxrobust.") for alias in node.names), path
            if layer != "__init__" and isinstance(node, ast.ImportFrom):
                assert not node.level, path
                if node.module.startswith("jaxrobust"):
                    yield layer, node.module.split(".")[1:], [alias.name for alias in node.names]


def offered_by(room):
    """The names that a room's `__init__` imports or defines."""
    tree = ast.parse((PACKAGE / room / "__init__.py").read_text())
    imported = {
        alias.asname or alias.name for node in tree.body if isinstance(node, ast.ImportFrom) for alias in node.names
    }
    assigned = {target.id for node in tree.body if isinstance(node, ast.Assign) for target in node.targets}
    return imported | assigned | {node.name for node in tree.body if isinstance(node, ast.FunctionDef)}


def test_each_layer_imports_only_what_those_before_it_offer():
    for layer, module, names in imports():
        later = LAYERS[LAYERS.index(layer) + 1 :]
        assert not set(module[:1] or names) & set(later), (layer, module, names)
        if module and module[0] != layer:
            assert len(module) == 1, (layer, module)
            if (PACKAGE / module[0]).is_dir():
                assert set(names) <= offered_by(module[0]), (layer, module, names)


def private_uses(source):
    """Every way in which this source reaches into the package beyond its public names and the methods' own files."""
    tree = ast.parse(source.replace("getattr(self, field.name)", "self.field"))  # a dataclass may read its settings
    found = []
    modules = {}  # the public modules that it has bound to a name
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            roots = {alias.name.partition(".")[0] for alias in node.names}
            found += sorted(roots & (WAYS_AROUND_IMPORTS | {"jaxrobust"}))
        elif isinstance(node, ast.ImportFrom):
            root = (node.module or "").partition(".")[0]
            if node.level or root in WAYS_AROUND_IMPORTS:
                found.append(ast.unparse(node))
            elif root == "jaxrobust" and not (node.module + ".").startswith("jaxrobust.methods."):
                public = importlib.import_module(node.module).__all__ if node.module in PUBLIC else []
                found += [f"{node.module}.{alias.name}" for alias in node.names if alias.name not in public]
                bound = {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
                modules |= {name: module for name, module in bound.items() if module in PUBLIC}

    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    own |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"}
    for node in attributes:
        owner = ast.unparse(node.value)
        is_private = node.attr.startswith("_") and not node.attr.endswith("__")
        is_inherited = owner in ("self", "cls", "super()") and node.attr in defined_by_methods()
        if is_private and not (is_inherited or node.attr in own | NAMED_TUPLE_MEMBERS):
            found.append(ast.unparse(node))
        if node.attr in WAYS_AROUND_ATTRIBUTES:
            found.append(ast.unparse(node))
        if owner in modules and node.attr not in importlib.import_module(modules[owner]).__all__:
            found.append(ast.unparse(node))

    # A module is only ever asked for an attribute, so that it cannot go by another name.
    asked = {id(node.value) for node in attributes}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            is_passed_on = node.id in modules and id(node) not in asked
            if is_passed_on or node.id in WAYS_AROUND_IMPORTS | WAYS_AROUND_ATTRIBUTES:
                found.append(node.id)
    return found


def defined_by_methods():
    return set(
        re.findall(r"(?:def |self\.|^    )(_\w+)(?:\(| =|:)", "".join(map(Path.read_text, METHODS)), re.MULTILINE)
    )


@pytest.mark.parametrize("path", METHODS, ids=lambda path: str(path.relative_to(PACKAGE / "methods")))
def test_a_method_uses_public_names_only(path):
    assert private_uses(path.read_text()) == []


@pytest.mark.parametrize(
    "source",
    [
        "from jaxrobust._statement import checks",
        "from jaxrobust.surrogate import OnRows",
        "from jaxrobust.surrogate._loop import Loop",
        "from jaxrobust import _statement",
        "from ..search import spread",
        "import jaxrobust._statement",
        "import jaxrobust as rb",
        "from jaxrobust import kriging; kriging.linear_warp",
        "from jaxrobust import kriging as k; k._fit",
        "from jaxrobust import kriging; other = kriging",
        "def propose(posterior): return posterior._conditioned",
        "def propose(posterior): return getattr(posterior, '_conditioned')",
        "def propose(posterior): return posterior.__dict__['_conditioned']",
        "class Mine(Loop):\n def ask(self): return self._placed()",
        "import importlib",
        "from sys import modules",
        "def late():\n from jaxrobust._statement import lower",
    ],
)
def test_each_way_of_reaching_a_private_name_is_found(source):
    assert private_uses(textwrap.dedent(source))


def members(kind):
    return {name for name in vars(kind) if not name.startswith("_")}


@pytest.mark.parametrize("room", ["methods", "surrogate"])
def test_nothing_in_the_methods_reads_a_task_as_rows(room):
    """Those members are kept for the users' older rules. They are what made a closed form a special case."""
    of_task = "|".join(members(released_task.ReleasedMembers))
    of_posterior = "|".join(members(released_posterior.ReleasedMembers))
    pattern = re.compile(rf"\b(?:(?:task|problem)\.(?:{of_task})|posterior\.(?:{of_posterior}))\b")
    paths = [path for path in (PACKAGE / room).rglob("*.py") if not path.name.startswith("_released")]
    assert {path.name: uses for path in paths if (uses := pattern.findall(path.read_text()))} == {}


def test_every_public_dataclass_can_be_split_into_its_shape_and_its_numbers():
    modules = rb, rb.kriging, rb.methods, rb.search, rb.surrogate
    public = [getattr(module, name) for module in modules for name in module.__all__]
    real_fields = {kind: _real_fields(kind) for kind in public if dataclasses.is_dataclass(kind)}
    assert "optimizer" not in real_fields[rb.search.Optax]
    assert "kappa" in real_fields[rb.methods.EGRO]
