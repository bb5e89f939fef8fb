"""The examples in the docstrings of the Kriging functions and the criteria."""

import doctest
import importlib
import pkgutil

import pytest

import jaxrobust as rb

MODULES = [
    importlib.import_module(f"{package.__name__}.{module.name}")
    for package in (rb.kriging, rb.criteria)
    for module in pkgutil.iter_modules(package.__path__)
]
WITH_EXAMPLES = [module for module in MODULES if any(test.examples for test in doctest.DocTestFinder().find(module))]


@pytest.mark.parametrize("module", WITH_EXAMPLES, ids=lambda module: module.__name__)
def test_the_examples_hold(module):
    outcome = doctest.testmod(module, extraglobs={"rb": rb})
    assert outcome.attempted and not outcome.failed
