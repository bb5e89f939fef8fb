"""A program is known by what it computes, so no change in the user's code goes unseen."""

import collections
import functools
import os
import types
from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_programs import compilations, needs_shortcuts

import jaxrobust as rb
from jaxrobust._programs import Frozen, Programs, shape, stored_digest
from jaxrobust._statement import is_own, join, split
from jaxrobust._statement.checks import Vector
from jaxrobust._statement.skeleton import _is_real

VALUES = np.arange(100.0)


def reduced(plan, values):
    (measure,) = plan
    return measure.reduce(values, jnp.full(len(values), 1 / len(values)))


@jax.jit(static_argnums=0)
def correlation(kernel, a):
    return kernel.matrix(a[:, None], a[:, None], jnp.zeros(0))[0, 1]


def correlated(plan, a):
    return correlation(plan[0], a)


def applied(plan, x):
    return plan[0](x)


@pytest.fixture(autouse=True)
def these_functions_are_the_packages(monkeypatch):
    """The shortcuts are only for the package's own programs, which take far longer to compile than these."""
    programs = reduced, correlated, applied, weights_read
    monkeypatch.setattr(shape, "is_own", lambda part: any(part is program for program in programs) or is_own(part))
    monkeypatch.setenv("JAXROBUST_CACHE", "off")  # The disk's shortcut would not see an edit of this file.


def run(function, part, argument=VALUES):
    return float(Programs((part,))(function, argument))


@dataclass(slots=True)
class Slotted:
    shift: float = 1.0


def hiding_places(monkeypatch):
    """Pairs of functions that read a number and that change it from 1 to 3."""
    slotted, queue, table = Slotted(), collections.deque([1.0]), np.ones(500)
    monkeypatch.setenv("SHIFT", "1")
    return [
        (lambda: slotted.shift, lambda: setattr(slotted, "shift", 3.0)),
        (lambda: queue[-1], lambda: queue.append(3.0)),
        (lambda: float(os.environ["SHIFT"]), lambda: monkeypatch.setenv("SHIFT", "3")),
        (lambda: jnp.mean(table), lambda: table.fill(3.0)),
    ]


def test_a_measure_is_followed_whatever_it_reads(monkeypatch):
    for read, change in hiding_places(monkeypatch):

        class Shifted(rb.Measure):
            def reduce(self, values, weights, read=read):
                return weights @ values + read()

        measure = Shifted()
        assert run(reduced, measure) == pytest.approx(50.5)
        change()
        assert run(reduced, measure) == pytest.approx(52.5)


def test_a_function_and_an_object_of_any_kind_are_followed(monkeypatch):
    for read, change in hiding_places(monkeypatch):

        class Shift:
            def __call__(self, x, read=read):
                return x.sum() + read()

        parts = Shift(), Shift().__call__, lambda x, read=read: x.sum() + read()
        for wanted in (1, 3):
            for part in parts:
                assert run(applied, part, np.zeros(2)) == pytest.approx(wanted)
                assert Programs((part,)).jit(applied, np.zeros(2)) == pytest.approx(wanted)
            change()


def test_a_change_that_shows_only_at_the_programs_own_size_is_seen():
    settings = types.SimpleNamespace(level=0.90)

    class OrderStatistic(rb.Measure):
        def reduce(self, values, weights):
            return jnp.sort(values)[round(settings.level * len(values))]

    assert run(reduced, OrderStatistic()) == 90
    settings.level = 0.91
    assert run(reduced, OrderStatistic()) == 91


class Scaled(rb.kriging.Kernel):
    """All its instances are equal."""

    def __init__(self, rate):
        self.rate = rate

    def __eq__(self, other):
        return isinstance(other, Scaled)

    def __hash__(self):
        return 0

    def pair(self, a, b, shape):
        return jnp.exp(-self.rate * ((a - b) ** 2).sum())


def test_parts_that_compare_equal_are_told_apart_even_inside_a_jitted_function():
    first = Scaled(1.0)
    assert first == Scaled(2.0)
    assert run(correlated, first) == pytest.approx(np.exp(-1))
    assert run(correlated, Scaled(2.0)) == pytest.approx(np.exp(-2))
    first.rate = 3.0
    assert run(correlated, first) == pytest.approx(np.exp(-3))
    assert run(correlated, Scaled(1.0)) == pytest.approx(np.exp(-1))
    assert set(vars(Scaled)) >= {"pair"} and "matrix" not in vars(Scaled)


def weights_read(plan, x):
    return x.sum() * plan[0].rate["weights"].sum()


def test_a_kernels_arrays_are_followed_where_a_program_reads_them_without_a_call():
    kernel = Scaled({"weights": np.ones(3)})
    assert run(weights_read, kernel, np.ones(1)) == 3
    kernel.rate["weights"][0] = 2
    assert run(weights_read, kernel, np.ones(1)) == 4
    kernel.rate["weights"] = np.zeros(3)
    assert run(weights_read, kernel, np.ones(1)) == 0


@needs_shortcuts
def test_an_unchanged_part_spares_the_whole_trace():
    def criterion(x):
        return x.max()

    for function, make in ((correlated, lambda: Scaled(0.5)), (applied, lambda: criterion)):
        first = run(function, make())
        with compilations() as events:
            assert run(function, make()) == first
        assert ("jaxpr_trace_duration", "flat_step") not in events
        assert "backend_compile_duration" not in dict(events)


@pytest.mark.slow
@needs_shortcuts
def test_a_repeated_run_with_the_users_kernel_and_criterion_traces_no_step_and_compiles_nothing():
    settings = types.SimpleNamespace(sign=1.0)

    def lower_confidence_bound(mean, std, best):
        return settings.sign * (best - mean) + 2 * std

    def later_calls(criterion=lower_confidence_bound):
        method = rb.methods.EGO(kernel=Scaled(0.5), criterion=criterion)
        problem = rb.Problem(lambda x: (x[0] - 1) ** 2, rb.Box(0, 5))
        return rb.minimize(problem, 9, method=method).evaluations.points[6:, 0]

    first = later_calls()
    with compilations() as events:
        np.testing.assert_array_equal(later_calls(), first)
    assert ("jaxpr_trace_duration", "flat_step") not in events
    assert "backend_compile_duration" not in dict(events)
    settings.sign = -1.0
    changed = later_calls()
    assert not np.allclose(changed, first, atol=0.1)
    np.testing.assert_array_equal(changed, later_calls(lambda mean, std, best: -1.0 * (best - mean) + 2 * std))


@pytest.mark.slow
def test_the_derivative_of_an_optimum_follows_a_changed_measure():
    settings = types.SimpleNamespace(aversion=2.0)

    class Entropic(rb.Measure):
        def reduce(self, values, weights):
            return weights @ values + settings.aversion / 2 * (weights @ (values - weights @ values) ** 2)

    problem = rb.Problem(lambda x, u, p: -x[0] * (p + u[0]), rb.Box(0, 2), rb.Normal(0, 1), objective=Entropic())
    for aversion in (2.0, 4.0):
        settings.aversion = aversion
        slope = jax.grad(lambda mean: rb.optimum(problem, mean, start=[0.3]).x[0])(1.0)
        assert slope == pytest.approx(1 / aversion, rel=0.03)


def test_a_program_keeps_its_own_copy_of_a_large_table():
    def dot_with(table):
        return lambda x: x @ table

    table, x = np.ones(5000), np.ones(5000)
    assert run(applied, dot_with(table), x) == 5000
    frozen = Frozen.of(dot_with(table), x)
    table[7] = 2
    assert run(applied, dot_with(table), x) == 5001
    assert run(applied, dot_with(np.ones(5000)), x) == 5000
    assert frozen(x) == 5000


def test_programs_that_read_different_mutable_arrays_are_not_shared():
    for shift in (1.0, 3.0):
        held = jax.new_ref(jnp.array(shift))
        assert run(applied, lambda x, held=held: x.sum() + held[...], np.zeros(2)) == shift


@given(size=st.sampled_from([3, 200, 5000]), place=st.floats(0, 1), nested=st.booleans())
def test_one_bit_of_a_constant_changes_the_identity(size, place, nested):
    def identities(table):
        def function(x):
            return x @ table

        function = jax.jit(function) if nested else function
        return Frozen.of(function, table).digest, stored_digest(function, table)

    table = np.linspace(1, 2, size)
    changed = table.copy()
    index = round(place * (size - 1))
    changed[index] = np.nextafter(table[index], 3)
    assert identities(table) == identities(table.copy())
    assert not set(identities(table)) & set(identities(changed))


def test_it_matters_which_of_two_large_tables_is_used():
    tables = np.full(500, 1.0), np.full(500, 2.0)
    digests = {Frozen.of(lambda x, i=i: [x @ table for table in tables][i], tables[0]).digest for i in (0, 1)}
    assert len(digests) == 2


def test_a_custom_derivative_is_part_of_the_identity():
    def with_slope(slope):
        function = jax.custom_jvp(lambda x: x)
        function.defjvps(lambda change, _, x: slope * change)
        return Frozen.of(lambda key, x: function(x), jax.random.key(0), np.float64(0))

    assert with_slope(2.0) is with_slope(2.0)
    assert with_slope(2.0).digest != with_slope(3.0).digest


def test_a_borrowed_name_does_not_make_a_function_ours(monkeypatch):
    ours = rb.criteria.log_expected_improvement
    disguised = functools.wraps(ours)(lambda *arguments: -ours(*arguments))
    assert is_own(ours) and is_own(rb.Mean) and is_own(rb.Mean())
    assert not is_own(disguised)
    assert not is_own(type("Mean", (rb.Mean,), {"__module__": rb.Mean.__module__})())
    monkeypatch.setattr(rb.criteria, "log_expected_improvement", disguised)
    assert not is_own(disguised)


@pytest.mark.parametrize(
    ("annotation", "is_real"),
    [
        (float | None, True),
        (Vector, True),
        (str | tuple[tuple[float, float], ...] | None, True),
        (Callable[[float], float], False),
        (tuple[tuple[str, float], ...], False),
        (int, False),
    ],
)
def test_numbers_are_found_by_their_types(annotation, is_real):
    assert _is_real(annotation) == is_real


def test_a_tree_is_split_into_shape_and_numbers_and_joined_again():
    @dataclass(frozen=True)
    class Mine:
        weight: float = field(default=2.0)

    skeleton, numbers = split((rb.MeanPlusStd(3.0), Mine(), 7), lift=True)
    assert numbers == [3.0]
    assert skeleton == split((rb.MeanPlusStd(4.0), Mine(), 7), lift=True)[0]
    assert join(skeleton, [5.0]) == (rb.MeanPlusStd(5.0), Mine(), 7)
