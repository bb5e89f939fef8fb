"""The manual's examples run, and its API reference is complete."""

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
TESTED_APART = ("other-models", "frame")
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "jaxrobust").rglob("*.py"))
    if ">>> " in path.read_text()
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.default_precision
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.parent == ROOT else pytest.mark.examples)
        for page in PAGES
        if examples(page) and page.stem not in TESTED_APART
    ],
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)
    for code in examples(page):
        exec(compile(code, page.name, "exec"), module.__dict__)
    assert any(name is rb or name is rb.problems for name in vars(module).values())


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.thorough
def test_the_docstring_examples_hold(name):
    outcome = doctest.testmod(importlib.import_module(name), extraglobs={"rb": rb})
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)[^)]*\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.thorough
def test_the_manual_builds_without_a_broken_link_and_its_reference_names_everything_public(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path], cwd=ROOT, check=True)
    text = (tmp_path / "reference" / "api.html").read_text()
    modules = [value for name in rb.__all__ if isinstance(value := getattr(rb, name), types.ModuleType)]
    names = [f"{module.__name__}.{name}" for module in (rb, *modules) for name in module.__all__]
    assert [name for name in names if f'id="{name}"' not in text] == []
