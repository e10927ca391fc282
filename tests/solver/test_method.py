"""The published iteration, its certificate, the norm of B, and the safeguard of Newton steps."""

import equilibria as eq
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import brentq

import metricgcb as gcb
from metricgcb import convex
from metricgcb._theory import progress_constant
from metricgcb.solver import _safeguard

norm = np.linalg.norm


def definite(size, kind):
    rng = np.random.default_rng(1)
    weights, factor = 10 ** rng.uniform(-1, 1, size), rng.normal(size=(size, size))
    return {
        "diagonal": np.diag(weights),
        "dense": factor @ factor.T / size + 0.1 * np.eye(size),
        "sparse": sparse.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(size, size)),
    }[kind]


def run(problem, **options):
    states = []
    options = {"jac": problem.jac, "psi": problem.term(convex), "callback": states.append} | options
    return gcb.solve(problem.V, problem.x0, **options), states


def test_progress_constants_are_the_papers():
    known = [0.4854917717, 0.5408435889, 0.5640108966]
    assert_allclose([progress_constant(p) for p in (1, 2, 3)], known, rtol=1e-9)


def test_iterates_are_those_of_a_plain_transcription_of_the_paper():
    problem, B, delta = eq.saturating(6), definite(6, "dense"), 1e-6
    result, states = run(problem, newton_steps=False, tol=delta, space=gcb.Euclidean(6, B))

    def step(v, M):
        def h(r):
            shift = (0.4 * delta * M) ** 0.5 + M * r
            return np.linalg.solve(problem.jac(v) + shift * B, -problem.V(v))

        return v + h(brentq(lambda r: (h(r) @ B @ h(r)) ** 0.5 - r, 0, 1e12, rtol=1e-14))

    v, M = problem.x0, result.history.M0
    for state in states[:-1]:
        while True:
            x = step(v, M)
            g = problem.V(x)
            size = (g @ np.linalg.solve(B, g)) ** 0.5
            if g @ (v - x) >= 0.4854917717 * (size**3 / M) ** 0.5:
                break
            M *= 2
        a = g @ (v - x) / size**2
        assert_allclose([state.M, state.a, state.residual], [M, a, size], rtol=1e-4)
        assert_allclose(state.x, x, rtol=1e-4, atol=1e-6)
        assert_allclose(state.next_center, v - a * np.linalg.solve(B, g), rtol=1e-6, atol=1e-8)
        v, M = state.next_center, M / 2
    assert len(states) > 5


TERMS = [
    None,
    convex.Box(-0.2, [0.1] * 8 + [-0.2]),
    convex.L1(0.3),
    convex.Simplex(),
    convex.Ball(1, 0.5),
    convex.GroupL2([[0, 1, 2], [5, 6]], 2),
    convex.SecondOrderCone(),
    convex.PSDCone(),
    convex.Polyhedron(np.ones((1, 9)), [-1], np.eye(9)[:1] - np.eye(9)[1:2], [0.5], lower=-1),
    convex.Blocks([(3, convex.Simplex()), (3, convex.Ball(2, 1)), (3, convex.L1(1))]),
]


@pytest.mark.parametrize("psi", TERMS, ids=lambda term: type(term).__name__)
@pytest.mark.parametrize("kind", ["diagonal", "dense", "sparse"])
def test_every_term_in_the_norm_of_b(psi, kind):
    problem, B = eq.planted_ncp(9, True), definite(9, kind)
    known = run(problem, psi=psi, tol=1e-11)[0].x
    for newton_steps in True, False:
        result, states = run(problem, psi=psi, space=gcb.Euclidean(9, B), newton_steps=newton_steps)
        assert result.success
        assert_allclose(result.x, known, atol=1e-6)
    B = B.toarray() if kind == "sparse" else B
    for state in states[:-1][:4]:
        direction = np.linalg.solve(B, state.reduced)
        assert state.residual == pytest.approx((state.reduced @ direction) ** 0.5)
        # The projection in the norm of B is where B times the remainder is a normal.
        normal = B @ (state.center - state.a * direction - state.next_center)
        moved = state.next_center + normal
        assert_allclose(psi.project(moved) if psi else moved, state.next_center, atol=1e-9)


@pytest.mark.parametrize("kind", ["diagonal", "dense", "sparse"])
@pytest.mark.parametrize("psi", [convex.Box(0), convex.Polyhedron(np.ones((1, 9)), [1])], ids=repr)
def test_a_sparse_jacobian_takes_the_step_of_a_dense_one_in_the_norm_of_b(psi, kind):
    problem, space = eq.planted_ncp(9, True), gcb.Euclidean(9, definite(9, kind))
    options = {"psi": psi, "space": space, "newton_steps": False, "M0": 100, "max_iter": 1}
    steps = []
    for jac in problem.jac, lambda x: sparse.csr_array(problem.jac(x)):
        gcb.solve(problem.V, problem.x0, jac=jac, callback=steps.append, **options)
    assert_allclose(steps[0].x, steps[1].x, atol=1e-8)


@pytest.mark.parametrize("newton_steps", [True, False])
def test_certificate_bounds_the_duality_gap_of_a_game(newton_steps):
    problem = eq.matrix_game(8, 6)
    options = {"newton_steps": newton_steps, "gap_tol": 1e-2, "tol": 0}
    result, states = run(problem, **options)
    assert result.success
    for x, gap in [(result.x, result.gap), *((s.average, s.gap) for s in states)]:
        value = problem.V(x)
        assert -value[:8].min() - value[8:].min() <= gap + 1e-13
    assert result.gap <= 1e-2


def test_certified_point_is_the_weighted_average_and_has_its_own_residual():
    problem = eq.planted_ncp(10, False)
    result, states = run(problem, psi=convex.Box(0, 10), newton_steps=False, gap_tol=5.0)
    assert (result.status, result.gap) == ("certified", states[-1].gap)
    assert len(states) > 2
    assert_allclose(result.x, np.average([s.x for s in states], 0, result.history.a))
    value = problem.V(result.x)
    assert result.residual == pytest.approx(norm(value[(result.x > 0) | (value < 0)]))


def test_diameter_certifies_an_unbounded_domain():
    problem = eq.equation(np.sinh, lambda x: np.diag(np.cosh(x)), [3, -2])
    result, _ = run(problem, newton_steps=False, gap_tol=1e-2, diameter=4)
    assert result.status == "certified"
    assert np.cosh(result.x).sum() - 2 <= result.gap <= 1e-2
    assert run(problem, max_iter=1)[0].gap == np.inf


def sideways(problem, point):
    """A Newton step that spends a Jacobian on a useless point."""
    problem.jacobian(point.x.copy())
    return problem.point_at(point.x + 1)


def replace_newton(monkeypatch, following):
    def steps(step, rule, here, tol):
        while True:
            yield (here := following(step.problem, here))

    monkeypatch.setattr(_safeguard, "newton_steps", steps)


@pytest.mark.parametrize("failure", [lambda *_: None, sideways], ids=["refused", "useless"])
def test_newton_steps_that_always_fail_cost_a_constant_factor(failure, monkeypatch):
    problem, psi, tried = eq.planted_ncp(20, True), convex.Ball(0, 9), []
    plain, plain_states = run(problem, psi=psi, newton_steps=False)
    replace_newton(monkeypatch, lambda *given: tried.append(1) or failure(*given))
    result, states = run(problem, psi=psi)
    assert result.success
    reduced = [state.x for state in states if state.kind == "reduced"]
    assert_allclose(reduced, [state.x for state in plain_states], atol=1e-12)
    assert 0 < len(tried) <= 60 + 4 * plain.nit


@pytest.mark.parametrize("psi", [convex.Ball(0, 9), convex.Box(-9, 9)], ids=repr)
def test_newton_steps_that_crawl_get_sixty_turns_and_four_for_each_published_one(psi, monkeypatch):
    replace_newton(monkeypatch, lambda _, point: point._replace(residual=0.98 * point.residual))
    result, _ = run(eq.planted_ncp(20, True), psi=psi, max_iter=400)
    kinds = result.history.kind
    newton, published = np.cumsum(kinds == "newton"), np.cumsum(kinds == "reduced")
    assert result.success
    assert published[-1] > 5
    assert 59 <= (newton - 4 * published).max() <= 60  # the last whole step may have failed


def test_newton_steps_converge_fast_and_the_history_says_so():
    result, _ = run(eq.boundary_value(), tol=1e-13)
    history = result.history
    assert set(history.kind) == {"newton"}
    assert history.residual[-1] < 1e-2 * history.residual[-2] < 1e-4 * history.residual[-3]
    assert np.isnan(history["M"]).all()
    assert {len(column) for column in dict(history).values()} == {result.nit}


@pytest.mark.parametrize("order", [2, 3])
def test_higher_orders_take_the_first_step_and_newton_steps_follow(order):
    derivatives = [lambda x, h: np.diag(np.sinh(x) * h), lambda x, h: np.diag(np.cosh(x) * h * h)]
    problem = eq.on_a_ball(8)
    result, _ = run(problem, order=order, derivatives=derivatives)
    assert_allclose(result.x, problem.answer, atol=1e-7)
    assert result.history.kind[:2].tolist() == ["reduced", "newton"]


def test_a_step_far_into_the_flat_is_not_taken_for_progress():
    rng, counts, strayed = np.random.default_rng(0), [], 0
    for size in [2, 3, 4, 5] * 15:
        levels, x0 = rng.uniform(-0.9, 0.9, size), 50 * rng.normal(size=size)
        problem = eq.equation(
            lambda x, c=levels: np.tanh(x) - c, lambda x: np.diag(1 - np.tanh(x) ** 2), x0
        )
        result, states = run(problem)
        assert result.success
        counts.append(result.njev)
        strayed += max(abs(state.x).max() for state in states) > 1e6
    assert np.mean(counts) <= 9
    assert strayed <= 1
