"""Equations that are not monotone, and a V that fails outside its domain."""

import math

import classic_equations
import equilibria as eq
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb
from metricgcb import convex


def root_of(V, x0, **options):
    result = gcb.solve(V, x0, **options)
    assert result.success, result.message
    assert np.linalg.norm(V(result.x)) <= 1e-8
    return result


def test_the_classic_systems():
    solved = 0
    for _, F, x0 in classic_equations.all_starts():
        result = gcb.solve(F, x0, max_iter=200)
        assert result.success == (np.linalg.norm(F(result.x)) <= 1e-8)
        solved += result.success
    assert solved >= 66


@pytest.mark.parametrize("signs", [[-1, -1, -1], [1, -1, 1]], ids=["falling", "mixed"])
@pytest.mark.parametrize("start", [5, 18, 300], ids=["steep", "nearly flat", "flat"])
def test_the_sign_of_a_row_does_not_matter(signs, start):
    levels = np.array([0.5, -0.9, 0.1])
    result = root_of(lambda x: signs * (np.tanh(x) - levels), start * np.array([1, 1, -1]))
    assert_allclose(result.x, np.arctanh(levels), atol=1e-6)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])
def test_a_falling_v_from_where_newtons_method_diverges(kind):
    problem = eq.saturating(40)
    result = root_of(lambda x: -problem.V(x), problem.x0, jac=lambda x: kind(-problem.jac(x)))
    assert "general" in repr(result)


def test_a_falling_equation_beside_a_bound():
    def V(x):
        return np.array([0.5 - np.tanh(x[0]), x[1] + x[0]])

    result = gcb.solve(V, [50, 1], psi=convex.Box([-np.inf, 0]))
    assert_allclose(result.x, [np.arctanh(0.5), 0], atol=1e-7)


def test_billups_problem_whose_residual_has_a_false_minimum_on_the_bound():
    result = gcb.solve(lambda x: (x - 1) ** 2 - 1.01, [0.0], psi=convex.Box(0))
    assert result.x == pytest.approx(1 + 1.01**0.5)


def test_a_lengthened_step_stops_short_of_the_root():
    """Three Newton steps' length would land in the hollow round 0."""
    result = root_of(lambda x: x**3 - 2 * x + 2, [-30.0])
    assert set(result.history.kind) == {"newton"}
    assert result.x == pytest.approx(-1.76929235)


@pytest.mark.parametrize(("unit", "answer"), [(100, 3), (1e6, 3), (-1e3, 50), (1e-3, 50)])
def test_the_units_of_a_row_do_not_matter(unit, answer):
    result = root_of(lambda x: [unit * (x[1] - x[0] ** 2), x[0] - answer], [1, 1])
    assert result.nfev <= 20


def test_the_published_method_takes_no_other_step():
    result = gcb.solve(lambda x: 0.5 - np.tanh(x), [5.0], newton_steps=False)
    assert (result.status, set(result.history.kind)) == ("not_monotone", {"reduced"})


def test_a_tolerance_below_rounding_does_not_send_the_search_elsewhere():
    matrix = np.random.default_rng(0).normal(size=(6, 6))
    result = gcb.solve(lambda x: matrix @ np.sinh(x) - 0.1, np.zeros(6), tol=1e-30)
    assert result.status == "rounding"
    assert result.njev < 20


@pytest.mark.parametrize(
    ("V", "x0", "answer"),
    [
        (math.log, 9, 1),
        (lambda x: math.sqrt(x) - 0.1, 9, 0.01),
        (lambda x: 0.1 - math.acos(x), -0.5, math.cos(0.1)),
        (lambda x: float(x) ** 0.5 - 0.1, 9, 0.01),
        (lambda x: math.tanh(float(x) ** 0.5) - 0.1, 2, math.atanh(0.1) ** 2),
        (lambda x: np.linalg.cholesky([[x]]) - 0.1, 9, 0.01),
    ],
    ids=["log", "sqrt", "acos", "complex", "complex as real", "cholesky"],
)
def test_a_domain_error_shortens_the_step_and_is_mentioned(V, x0, answer):
    result = gcb.solve(V, x0)
    assert result.x == pytest.approx(answer, rel=1e-5)
    assert "raised" in result.message


def test_a_domain_error_in_the_jacobian_on_a_bound():
    options = {"jac": lambda x: 0.5 * math.pow(x, -0.5), "psi": convex.Box(0)}
    assert gcb.solve(lambda x: np.sqrt(x) - 0.1, 0, **options).x == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("bug", "error", "words"),
    [
        (lambda x: x + np.ones(3) + np.ones(2), ValueError, "broadcast"),
        (lambda x: x + None, TypeError, "NoneType"),
        (lambda x: np.ones(2), ValueError, r"V\(x\) has shape"),
    ],
)
def test_a_bug_at_a_trial_point_is_raised(bug, error, words):
    with pytest.raises(error, match=words):
        gcb.solve(lambda x: x - 1 if x[0] > 5 else bug(x), [9.0])


@pytest.mark.parametrize(
    "arguments",
    [{"V": math.log}, {"V": lambda x: x + 1j}, {"V": np.sinh, "jac": math.log}],
    ids=["log", "complex", "jac"],
)
def test_a_function_that_fails_from_the_start_shows_its_error(arguments):
    with pytest.raises(ValueError, match=r"domain|positive|complex"):
        gcb.solve(x0=-1.0, **arguments)
