"""The manual's examples run, its API reference is complete, and the layers hold."""

import ast
import doctest
import importlib
import re
import subprocess
import sys
import types
from pathlib import Path

import pytest

import jaxrobust as rb

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TESTED_APART = ("other-models",)
SOURCES = sorted((ROOT / "jaxrobust").rglob("*.py"))
LAYERS = """_disk _statement _text search kriging criteria surrogate methods _programs _calls _simulators _results
    _files _runners _analysis problems _comparison _campaign _report _cli plot __main__""".split()  # noqa: SIM905


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.default_precision
@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.stem not in TESTED_APART], ids=lambda page: page.name
)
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


def test_the_manual_builds_without_a_broken_link_and_its_reference_names_everything_public(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path], cwd=ROOT, check=True)
    text = (tmp_path / "reference" / "api.html").read_text()
    modules = [value for name in rb.__all__ if isinstance(value := getattr(rb, name), types.ModuleType)]
    names = [f"{module.__name__}.{name}" for module in (rb, *modules) for name in module.__all__]
    assert [name for name in names if f'id="{name}"' not in text] == []


def imports():
    """Each layer, with every module of the package that it imports from and the names that it takes."""
    for path in SOURCES:
        layer = path.relative_to(ROOT / "jaxrobust").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert not any(alias.name.startswith("jaxrobust.") for alias in node.names), path
            if layer != "__init__" and isinstance(node, ast.ImportFrom):
                assert not node.level, path
                if node.module.startswith("jaxrobust"):
                    yield layer, node.module.split(".")[1:], [alias.name for alias in node.names]


def test_each_layer_imports_only_what_those_above_it_offer():
    for layer, module, names in imports():
        assert not set(module[:1] or names) & set(LAYERS[LAYERS.index(layer) + 1 :]), (layer, module, names)
        if module and module[0] != layer:
            assert len(module) == 1, (layer, module)
            offer = ROOT / "jaxrobust" / module[0] / "__init__.py"
            assert not offer.exists() or set(names) <= set(re.findall(r"\w+", offer.read_text())), (layer, names)


def test_the_methods_are_built_from_the_public_surrogate():
    taken = {
        name for layer, module, names in imports() if (layer, module) == ("methods", ["surrogate"]) for name in names
    }
    assert {"Loop", "Rule"} <= taken <= set(rb.surrogate.__all__)
