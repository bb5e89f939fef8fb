import runpy
import shutil
from pathlib import Path

import pytest


@pytest.mark.default_precision
@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed (Debian package `ngspice`)")
def test_a_sweep_of_the_tolerances_confirms_the_filter(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[1] / "experiments" / "ngspice" / "check.py"))
    problem, result = example["solve"](tmp_path)
    swept = example["swept_worst_case"](problem, result.x, 3)
    assert result.errors == ()
    assert result.value == pytest.approx(swept, rel=0.01)
    assert swept < example["swept_worst_case"](problem, example["TEXTBOOK"], 2)
