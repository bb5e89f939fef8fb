"""The files that `jaxrobust init` writes."""

from __future__ import annotations

import json
from importlib import resources
from pathlib import Path

_SIMULATOR = '''def simulate(x, u):
    """A steel cantilever one metre long. Lengths are in mm, the load in N and the mass in kg."""
    area = x["width"] * x["height"]
    return {"mass": 7.85e-3 * area, "stress": 6 * u["load"] * 1000 / (area * x["height"])}
'''


def write_starter(path: Path) -> Path:
    """Write a problem file that runs as it is, and return the path of its simulator. No file is overwritten."""
    simulator = path.with_name(f"{path.stem}_simulator.py")
    starter = resources.files(__package__).joinpath("starter.toml").read_text("utf-8")
    function = json.dumps(f"{simulator.name}:simulate", ensure_ascii=False)
    contents = {path: starter.replace("{{function}}", function), simulator: _SIMULATOR}
    for file in contents:
        if file.exists():
            raise FileExistsError(f"{file} exists already; give another name")
    path.parent.mkdir(parents=True, exist_ok=True)
    for file, content in contents.items():
        file.write_text(content, "utf-8")
    return simulator
