"""Some presets have come closer to their papers. A study that was begun with an earlier one goes on with it."""

from __future__ import annotations

import dataclasses
import logging
import os
from pathlib import Path

from jaxrobust._disk import PathLike
from jaxrobust._files import codec, old_versions
from jaxrobust._files.study_files import HEADER, VERSION, read_header
from jaxrobust._statement import Json, Method, encode
from jaxrobust.methods import AKMCS, EGO, MiMaReK1, MiMaReK2
from jaxrobust.search import DIRECT

_SEARCH_OF_FORMAT_2 = DIRECT(evaluations=150)


def as_saved(method: Method | None, path: PathLike | None) -> Method | None:
    """The method with which the study at `path` goes on when it is given `method`."""
    is_saved = isinstance(path, str | os.PathLike) and Path(path, HEADER).is_file()
    if path is None or not is_saved or not isinstance(method, AKMCS | MiMaReK1 | MiMaReK2):
        return method
    header = read_header(Path(path))
    if header["version"] == VERSION or header["study"]["method"].get("type") != type(method).__name__:
        return method

    saved = old_versions.method_of_study(header)
    former = _of_format_1(method, saved) if header["version"] == 1 else _of_format_2(method, saved["fields"])
    if former != method:
        logging.getLogger("jaxrobust").warning("%s goes on with the earlier preset that it was begun with.", path)
    return former


def _of_format_1(method: Method, saved: Json) -> Method:
    """Only MiMaReK had presets then, and they took no arguments."""
    if not isinstance(method, MiMaReK1 | MiMaReK2) or method not in (method.paper(), method.absorber_paper()):
        return method
    former = codec.decode(saved)
    return former if (former.tolerance, former.relative) == (method.tolerance, method.relative) else method


def _of_format_2(method: Method, saved: Json) -> Method:
    """AK-MCS had a constant trend then, and MiMaReK a shorter search."""
    if isinstance(method, AKMCS) and method.plain and (saved.get("trend"), method.trend) == ("constant", "zero"):
        return dataclasses.replace(method, trend="constant")
    if isinstance(method, MiMaReK2):
        return _with_former_search(method, saved)
    if isinstance(method, MiMaReK1) and isinstance(method.outer, EGO) and isinstance(method.inner, EGO):
        outer = _with_former_search(method.outer, saved["outer"]["fields"])
        inner = _with_former_search(method.inner, saved["inner"]["fields"])
        return dataclasses.replace(method, outer=outer, inner=inner)
    return method


def _with_former_search(method: EGO | MiMaReK2, saved: Json) -> Method:
    had_former = not codec.difference(saved.get("search"), encode(_SEARCH_OF_FORMAT_2), "the search")
    if had_former and method.search == MiMaReK2.paper().search:
        return dataclasses.replace(method, search=_SEARCH_OF_FORMAT_2)
    return method
