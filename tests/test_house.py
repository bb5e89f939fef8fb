"""The manual's examples run, its API reference is complete, and the layers hold."""

import ast
import doctest
import importlib
import re
import sys
import types
from pathlib import Path

import pytest

import jaxrobust as rb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "jaxrobust").rglob("*.py"))
LAYERS = [
    "_statement",
    "search",
    "kriging",
    "criteria",
    "methods",
    "_runners",
    "problems",
    "_edges",
    "plot",
    "__main__",
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.default_precision
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for code in examples(page):
        exec(compile(code, page.name, "exec"), module.__dict__)
    assert any(name is rb or name is rb.problems for name in vars(module).values())


@pytest.mark.parametrize("name", ["criteria", "kriging._fit"])
def test_the_docstring_examples_hold(name):
    outcome = doctest.testmod(importlib.import_module(f"jaxrobust.{name}"), extraglobs={"rb": rb})
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_reference_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text()
    modules = [value for name in rb.__all__ if isinstance(value := getattr(rb, name), types.ModuleType)]
    names = [name for module in (rb, *modules) for name in module.__all__]
    assert [name for name in names if not re.search(rf"`(rb\.)?{name}\b", text)] == []


def test_each_layer_imports_only_from_those_above_it():
    upward = []
    for path in SOURCES:
        layer = path.relative_to(ROOT / "jaxrobust").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if layer in LAYERS and isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxrobust"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                upward += [(path.name, name) for name in used if name in LAYERS[LAYERS.index(layer) + 1 :]]
    assert upward == []
