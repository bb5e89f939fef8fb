"""The figures of arrays show the result's own numbers."""

import base64
import re
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrobust as rb
from jaxrobust._report import curve_plots
from jaxrobust._report.curve_plots import View
from jaxrobust._results import Curve, Entry

PROBLEM = rb.Problem(None, {"a": rb.Box(0, 1)}, {"b": rb.Box(0, 1)}, objective=rb.Minimize("q"), units={"q": "mm"})


def drawn(centre, axes, view, upper=np.inf, entry=None, draw=curve_plots.draw_view):
    """The axes of an array whose band reaches one below it and two above."""
    ends = np.full(centre.shape, -np.inf), np.broadcast_to(upper, centre.shape)
    array = Curve({name: np.array(labels) for name, labels in axes.items()}, centre, centre - 1, centre + 2, *ends)
    result = SimpleNamespace(problem=PROBLEM, curves={"q": array}, governing_entries={"q": entry} if entry else {})
    return draw(result, "q", view, ax=Figure().subplots())


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label).get_xydata()


def test_a_curve_has_its_band_its_limit_and_its_governing_entry():
    frequency = np.geomspace(1e4, 10, 30)
    centre = np.sin(np.arange(30))
    upper = np.where(frequency < 1e3, np.log10(frequency) + 3, np.inf)
    ax = drawn(centre, {"f": frequency}, View(0, ()), upper, Entry("q", (20,), {}, 2.9))
    assert (ax.get_xscale(), ax.get_xlabel(), ax.get_ylabel()) == ("log", "f", "q [mm]")
    np.testing.assert_array_equal(line(ax, "nominal"), np.c_[frequency, centre][::-1])
    np.testing.assert_array_equal(line(ax, "limit")[::-1, 1], np.where(frequency < 1e3, upper, np.nan))
    np.testing.assert_array_equal(line(ax, "governs"), [[frequency[20], 2.9]])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*(centre - 1), *(centre + 2)}

    ax = drawn(centre, {"f": frequency}, View(0, ()), upper, draw=curve_plots.draw_margins)
    np.testing.assert_allclose(line(ax, "to the upper limit")[:20, 1], (upper - centre - 2)[:9:-1])


def test_a_long_curve_keeps_its_peaks():
    centre = np.zeros(100_000)
    centre[[12_345, 77_777]] = 5, -7
    ax = drawn(centre, {}, View(0, ()))
    assert len(line(ax, "nominal")) == 1000
    assert (line(ax, "nominal")[:, 1].max(), ax.lines[1].get_ydata().min()) == (5, -7)


def test_a_field_is_drawn_curve_by_curve_or_as_its_envelope():
    assert curve_plots.views_of((3, 75)) == [View(1, (0,)), View(1, (1,)), View(1, (2,))]
    assert curve_plots.views_of((8, 50)) == [View(0, None)]
    field = np.random.default_rng(0).normal(size=(3, 40))
    axes = {"bar": ["top", "$web$", "foot"], "time": np.arange(40) / 10}
    entry = Entry("q", (2, 7), {}, 1.0)
    ax = drawn(field, axes, View(1, (1,)), entry=entry)
    np.testing.assert_array_equal(line(ax, "nominal")[:, 1], field[1])
    assert "governs" not in [each.get_label() for each in ax.lines]

    ax = drawn(field, axes, View(0, None), entry=entry)
    np.testing.assert_array_equal([each.get_ydata() for each in ax.lines[:2]], [field.max(1), field.min(1)])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["top", r"\$web\$", "foot"]


def test_a_report_draws_the_curve_of_the_chosen_design(tmp_path):
    time = np.linspace(0, 1, 30)
    problem = rb.Problem(
        lambda x: {"q": x["a"] * time, "cost": -x["a"]},
        {"a": rb.Box(0, 2)},
        objective=rb.Minimize("cost"),
        constraints=[rb.Limit("q", upper=0.5 + time)],
        axes={"q": {"<time>": time}},
    )
    result = rb.minimize(problem, 60, method=rb.methods.CMAES())
    ax = rb.plot.curve(result, "q", ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.x["a"] * time)
    with pytest.raises(ValueError, match="'T' is not an array of this result"):
        rb.plot.curve(result, "T")

    rb.report(tmp_path / "r.html", result)
    page = (tmp_path / "r.html").read_text()
    assert "<time>" not in page and "&lt;time&gt; = 1" in page and "How far q stays within its limits" in page
    image = re.search(r'base64,([^"]+)" alt="q along', page)[1]
    assert b"governs" in base64.b64decode(image)
