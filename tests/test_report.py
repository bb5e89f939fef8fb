"""Reports, figures and saved models, from results whose models are fitted to functions with known answers."""

import base64
import dataclasses
import html.parser
import io
import json
import types
import xml.etree.ElementTree as ElementTree

import jax
import numpy as np
import pytest
from campaign_toys import Walk, problem
from matplotlib.figure import Figure

import jaxrobust as rb
from jaxrobust._report import overview, sensitivity, statement_sheets

pytestmark = pytest.mark.default_precision

HOSTILE = r"<script>alert(1)</script> $\nothing$ {{7*7}} 温度"


def plane(u):
    return 4 - u[0] - 2 * u[2]


@pytest.fixture(scope="module")
def reliability():
    """The middle input is held fixed, and the last has no effect."""
    names = {"environment": [HOSTILE, "fixed", "b", "idle"]}
    inputs = rb.Normal(0, [1, 0, 1, 1])
    return rb.minimize(rb.Reliability(plane, inputs, below=0, names=names), 25, method=rb.methods.AKMCS())


def axes():
    return Figure().subplots()


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path, reliability):
    rb.report(path := tmp_path / "отчёт 1.html", reliability, title="<b>title</b>")
    page = Page(path)
    assert not page.tags & {"script", "link", "iframe"}
    for words in (
        HOSTILE,
        "<b>title</b>",
        f"{reliability.probability:.6g}",
        f"{reliability.interval[1]:.6g}",
        "Q² = 1",
    ):
        assert words in page.text
    assert len(page.sources) == 6  # convergence, the limit state, three responses and the leave-one-out fit
    images = [base64.b64decode(source.removeprefix("data:image/svg+xml;base64,")) for source in page.sources]
    assert HOSTILE in "".join(ElementTree.fromstring(images[1]).itertext())


def test_the_report_lists_failures_and_needs_no_model(tmp_path):
    with rb.Campaign(problem(None), budget=15, method=Walk()) as campaign:
        rb.report(tmp_path / "empty.html", campaign.result())
        campaign.tell(campaign.ask(), error=HOSTILE)
        campaign.tell(campaign.ask(), 1.25)
        rb.report(tmp_path / "report.html", dataclasses.replace(campaign.result(), near_failures=True))
    assert "unknown" in Page(tmp_path / "empty.html").text
    page = Page(tmp_path / "report.html")
    assert all(words in page.text for words in (HOSTILE, "1.25", "1 failed", "a guess"))
    assert "script" not in page.tags


def test_sobol_indices_of_a_linear_function(reliability):
    names, main, total = sensitivity.sobol_indices(reliability.model)
    assert names == [HOSTILE, "b", "idle"]
    np.testing.assert_allclose([main[0], total[0]], [[0.2, 0.8, 0]] * 2, atol=0.02)


def test_the_limit_state_is_drawn_where_it_is(reliability):
    ax = rb.plot.limit_state(reliability, plane, ax=axes())
    assert ax.get_ylabel() == "b"
    edges = [contour.get_paths()[0].vertices for contour in ax.collections if not contour.filled]
    assert len(edges) == 2
    for edge in edges:
        np.testing.assert_allclose(edge @ [1, 2], 4, atol=0.05)
    drawn = {line.get_label(): len(line.get_xdata()) for line in ax.lines}
    assert drawn["initial calls"] + drawn.get("added calls", 0) == reliability.calls


def test_the_response_follows_the_simulator(reliability):
    model, simulator, _ = rb.plot.response(reliability, plane, variable="B", ax=axes()).lines
    np.testing.assert_allclose(simulator.get_ydata(), 4 - 2 * simulator.get_xdata(), atol=1e-9)
    np.testing.assert_allclose(model.get_ydata(), simulator.get_ydata(), atol=0.05)
    with pytest.raises(ValueError, match="did you mean 'idle'"):
        rb.plot.response(reliability, variable="idel", ax=axes())


def test_a_perturbation_is_swept_through_the_worst_case():
    built = rb.Problem(lambda x: x[0] + 10 * x[1], rb.Box([0, 0], [1, 1]), perturbation=rb.Box([0, -0.1], [0.2, 0.1]))
    result = dataclasses.replace(
        rb.minimize(problem(), 15, method=Walk()),
        problem=built,
        x=np.array([0.5, 0.5]),
        perturbation=np.array([0.2, 0.1]),
    )
    line = rb.plot.response(result, built.simulator, ax=axes()).lines[0]
    np.testing.assert_allclose(line.get_xydata()[[0, -1]], [[0.5, 6.5], [0.7, 6.7]])


def test_convergence_of_a_run_and_of_a_study(reliability):
    ax = rb.plot.convergence(reliability, ax=axes())
    assert ax.get_yscale() == "log"
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), reliability.trace.value)
    runs = [rb.minimize(problem(), 15, seed=seed, method=Walk()) for seed in range(3)]
    study = jax.tree.map(lambda *leaves: np.stack(leaves), *runs)
    figure = overview(study, problem().simulator, truth=0.0)
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), np.median(study.trace.value, axis=0))
    figure.savefig(io.BytesIO())
    with pytest.raises(ValueError, match="one of its runs"):
        rb.plot.response(study, ax=axes())


def test_saved_models_predict_the_same(tmp_path, reliability):
    points = np.random.default_rng(0).normal(size=(5, 4))
    rb.save_model(path := tmp_path / "моя модель", reliability.model)
    loaded = rb.load_model(path)
    assert loaded.problem == reliability.model.problem
    np.testing.assert_array_equal(loaded.predict(points), reliability.model.predict(points))
    with jax.enable_x64(True):
        model = jax.jit(lambda: rb.kriging.condition(points, points[:, 0], 2.0, trend="constant"))()
        rb.save_model(path, model)
        predict = jax.jit(rb.kriging.predict)
        np.testing.assert_array_equal(predict(rb.load_model(path), points + 0.1), predict(model, points + 0.1))


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ({"format": "jaxrobust model", "version": 4}, "model format 4"),
        ({"format": "jaxrobust model", "version": 1, "model": {"type": "Path", "fields": {}}}, "not part of jaxrobust"),
        ({"format": "other", "version": 1}, "not a model"),
        (None, "not a model"),
    ],
)
def test_other_files_are_not_loaded_as_models(tmp_path, description, message):
    np.savez(path := tmp_path / "model.npz", description=json.dumps(description) if description else [object()])
    with pytest.raises(ValueError, match=message):
        rb.load_model(path)


@pytest.mark.parametrize(
    ("design", "predicted", "expected"),
    [
        (rb.Box(0, 5), lambda x: x**2, [[1]]),
        (rb.Box(0, 5), lambda x: np.hstack([x, 0 * x + 7]), [[1], [0]]),
        (rb.Box(2, 2), lambda x: x, [[]]),
    ],
    ids=["one variable and one output", "a constant output", "no free variable"],
)
def test_sobol_indices_of_the_smallest_problems(design, predicted, expected):
    model = types.SimpleNamespace(problem=rb.Problem(None, design), predict=lambda points: (predicted(points), None))
    indices = sensitivity.sobol_indices(model)
    np.testing.assert_allclose([indices.first_order, indices.total], [expected] * 2, atol=0.01)


def test_correlations_are_a_table_of_named_pairs():
    loads = rb.Joint([rb.Normal(0, 1)] * 3, correlation=[[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]])
    question = rb.Reliability(None, loads, below=0, names={"environment": ["wind", "snow", "ice"]})
    sheets = {sheet.title: sheet.rows for sheet in statement_sheets.of_problem(question)}
    assert sheets["Correlations"] == [("wind", "ice", 0.4)]
