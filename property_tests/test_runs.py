"""Whole runs of the published method: the proof of the complexity theorem, line by line."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from planted_problems import BOUNDED, planted_problems
from power_operators import WavyOperator, powers_of_ten, seeds

import metricgcb as gcb
from metricgcb import convex
from metricgcb._theory import progress_constant

tolerances = powers_of_ten(-5, 0)
bounded_problems = planted_problems(terms=tuple(BOUNDED))


def completed(states):
    """The iterations that did not stop on a small residual, and so have a weight."""
    return [state for state in states if not np.isnan(state.a)]


@given(planted_problems(), tolerances)
def test_every_accepted_step_has_an_honest_reduced_operator_and_makes_progress(planted, tol):
    V, p, psi, others = planted.V, planted.V.order, planted.term.value, planted.points(20)
    result, states = planted.run(tol=tol)
    assert result.success
    for state in states:
        x, norm = state.x, V.dual_norm(state.reduced)
        subgradient, rounding = state.reduced - V(x), 1e-10 * (1 + np.abs(V(x)).max())
        assert np.all(psi(others) >= psi(x) + (others - x) @ subgradient - rounding)
        assert state.residual == pytest.approx(norm, rel=1e-9, abs=0)
        promised = progress_constant(p) * (norm ** (p + 2) / state.M) ** (1 / (p + 1))
        assert norm <= tol or state.reduced @ (state.center - x) >= promised * (1 - 1e-9)


@given(planted_problems(), tolerances)
def test_the_distance_inequality_telescopes(planted, tol):
    V, x = planted.V, np.vstack([planted.solution, planted.points(10)])
    before, spent = V.norm(planted.start - x) ** 2 / 2, 0
    for state in completed(planted.run(tol=tol)[1]):
        spent += (state.a * state.residual) ** 2 / 2 + state.a * (state.x - x) @ state.reduced
        assert np.all(V.norm(state.next_center - x) ** 2 / 2 + spent <= before + 1e-9)
        closer = V.norm(state.center - x[0]) ** 2 - V.norm(state.next_center - x[0]) ** 2
        assert closer >= (state.a * state.residual) ** 2 - 1e-9


@given(bounded_problems, tolerances)
def test_the_certificate_and_its_point_are_the_weighted_means(planted, tol):
    states = completed(planted.run(tol=tol)[1])
    for k, last in enumerate(states, 1):
        a = np.array([state.a for state in states[:k]])
        x, reduced = np.array([(state.x, state.reduced) for state in states[:k]]).swapaxes(0, 1)
        gap = (a @ (reduced * x).sum(axis=1) + planted.term.support(-a @ reduced)) / a.sum()
        assert last.gap == pytest.approx(gap, abs=1e-10)
        assert last.average == pytest.approx(a @ x / a.sum(), abs=1e-10)


@given(planted_problems(), tolerances)
def test_the_certificate_bounds_the_merit_function(planted, tol):
    """The maximum in μ is taken over many points of the domain, within D of the start."""
    y, D = many_points(planted), 2 * planted.distance
    y = y[planted.V.norm(y - planted.start) <= D]
    for state in planted.run(tol=tol, diameter=D)[1]:
        assert merit_terms(planted, state.average, y).max() <= state.gap < np.inf


def many_points(planted):
    """Points of the domain, at all distances from the solution."""
    shares = np.geomspace(1e-4, 1, 12)[:, None, None]
    x = np.concatenate(planted.solution + shares * (planted.points(30) - planted.solution))
    return np.vstack([planted.solution, x])


def merit_terms(planted, x, y):
    """⟨V(y), x − y⟩ + ψ(x) − ψ(y) for each row y, less its rounding. μ(x) is their supremum."""
    values, psi = planted.V(y), planted.term.value
    return (values * (x - y)).sum(axis=1) + psi(x) - psi(y) - 1e-10 * (1 + np.abs(values).max())


@given(bounded_problems, tolerances)
def test_the_residual_bounds_the_merit_function_over_the_diameter(planted, tol):
    """Term by term, with the distance to y in the place of D, which is sharper."""
    y = many_points(planted)
    for state in planted.run(tol=tol)[1]:
        distances = planted.V.norm(state.x - y)
        assert distances.max() <= planted.diameter
        assert np.all(merit_terms(planted, state.x, y) <= state.residual * distances)


@given(planted_problems(gradient=True), tolerances)
def test_the_excess_of_the_objective_lies_between_merit_and_certificate(planted, tol):
    def F(x):
        return planted.V.potential(x) + planted.term.value(x)

    y, least = many_points(planted), F(planted.solution)
    for state in planted.run(tol=tol, diameter=planted.distance)[1]:
        excess, rounding = F(state.average) - least, 1e-10 * (1 + abs(least))
        assert merit_terms(planted, state.average, y).max() <= excess + rounding
        assert excess - rounding <= state.gap < np.inf


@given(st.integers(1, 3), st.sampled_from([1, 2]), st.booleans(), tolerances, seeds)
def test_the_bound_for_the_residual_needs_only_a_weak_solution(n, order, boxed, tol, seed):
    rng, states = np.random.default_rng(seed), []
    A, solution = rng.normal(size=(n, n)), rng.uniform(-1, 1, n)
    V, start = WavyOperator(A - A.T, solution), solution + rng.choice([-3.0, 3], n)
    assert np.all(V.jac(start).diagonal() < 0)
    options = {"psi": convex.Box(-5, 5) if boxed else None, "callback": states.append, "tol": tol}
    derivatives = {"jac": V.jac, "derivatives": [V.second], "order": order}
    result = gcb.solve(V, start, newton_steps=False, **options, **derivatives)
    sigma, M0 = gcb.IntegralSmoothing.from_holder(3.0, order=order), result.history.M0
    assert result.status == "converged"
    assert result.nit - 1 <= gcb.iterations_for_residual(sigma, tol, distance=3 * n**0.5, M0=M0)
    for state in completed(states):
        before, after = (np.sum((v - solution) ** 2) for v in (state.center, state.next_center))
        assert before - after >= (state.a * state.residual) ** 2 - 1e-9


@given(st.integers(2, 6), st.integers(2, 6), seeds)
def test_the_certificate_bounds_the_duality_gap_of_a_matrix_game(m, n, seed):
    """Here μ has a closed form: what the two players could gain by deviating."""
    A = np.random.default_rng(seed).normal(size=(m, n))
    J, states = np.block([[np.zeros((m, m)), A], [-A.T, np.zeros((n, n))]]), []
    psi = convex.Blocks([(m, convex.Simplex()), (n, convex.Simplex())])
    options = {"psi": psi, "newton_steps": False, "callback": states.append, "tol": 1e-6}
    # A large first M makes the run long enough to average over.
    gcb.solve(lambda z: J @ z, np.ones(m + n), jac=lambda z: J, M0=10, **options)
    for state in states:
        x, y = np.split(state.average, [m])
        assert (x @ A).max() - (A @ y).min() <= state.gap + 1e-12


@given(planted_problems(), tolerances, powers_of_ten(-3, 1))
def test_m_stays_below_its_bound(planted, tol, diameter):
    """M₀ comes from `diameter`. Its share in the bound even halves at every iteration."""
    sigma, history = planted.V.sigma, planted.run(tol=tol, diameter=diameter)[0].history
    sufficient = 2 * tol / (5 * sigma.inverse(tol / 5) ** (sigma.order + 1))
    from_the_start = history.M0 / 2.0 ** np.arange(1, len(history.M) + 1)
    assert np.all(np.maximum(sufficient, from_the_start) * (1 + 1e-9) >= history.M / 2)


@given(planted_problems(), tolerances)
def test_a_run_stays_within_the_bound_for_the_residual(planted, tol):
    result, _ = planted.run(tol=tol)
    assert result.status == "converged"
    if result.nit:
        options = {"distance": planted.distance, "M0": result.history.M0}
        assert result.nit - 1 <= gcb.iterations_for_residual(planted.V.sigma, tol, **options)


@given(bounded_problems, powers_of_ten(-4, 1))
def test_a_run_stays_within_the_bound_for_the_certificate(planted, gap_tol):
    D = planted.diameter
    result, _ = planted.run(tol=gap_tol / D, gap_tol=gap_tol, diameter=D)
    assert result.success
    assert result.gap <= gap_tol
    if result.nit:
        options = {"diameter": D, "M0": result.history.M0}
        assert result.nit - 1 <= gcb.iterations_for_gap(planted.V.sigma, gap_tol, **options)
