"""Gradients through a solution in PyTorch, against differences and closed forms."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from metricgcb import convex

torch = pytest.importorskip("torch")
solve = pytest.importorskip("metricgcb.torch").solve

ROWS = np.random.default_rng(10).normal(size=(7, 9))


class Hinge(convex.Term):
    def prox(self, x, step):
        return x - np.clip(x, 0, step)

    def project(self, x):
        return x


TERMS = {
    "free": None,
    "box": convex.Box(0, 0.7),
    "l1": convex.L1(1),
    "bounded l1": convex.L1(0.5, -0.3, 0.6),
    "simplex": convex.Simplex(3),
    "ball": convex.Ball(0.1, 0.5),
    "groups": convex.GroupL2([[0, 4, 8], [1, 2], [7]], 1.5),
    "cone": convex.SecondOrderCone(),
    "psd": convex.PSDCone(),
    "polyhedron": convex.Polyhedron(ROWS[1:], 0.3, ROWS[:1], 0.1, -0.5),
    "redundant": convex.Polyhedron(np.r_[ROWS, 1e3 * ROWS, -ROWS[:1]], 0),
    "own": Hinge(),
    "blocks": convex.Blocks(
        [(3, convex.Simplex()), (3, convex.Ball()), (2, convex.Polyhedron([[1, 2]], 0)), (1, None)]
    ),
}


def tensor(array, grad=False):
    return torch.tensor(array, dtype=torch.float64, requires_grad=grad)


def assert_matches_differences(solution, shape, seed, rel=1e-4):
    rng = np.random.default_rng(seed)
    q, weights, move = (tensor(rng.normal(size=shape), k == 0) for k in range(3))
    (gradient,) = torch.autograd.grad((solution(q) * weights).sum(), q)
    with torch.no_grad():
        change = ((solution(q + 1e-6 * move) - solution(q - 1e-6 * move)) * weights).sum() / 2e-6
    assert (gradient * move).sum().item() == pytest.approx(change.item(), rel=rel, abs=1e-5)


@pytest.mark.parametrize("psi", TERMS.values(), ids=TERMS)
@pytest.mark.parametrize("seed", range(2))
def test_gradient_through_each_term(psi, seed):
    S = tensor(np.random.default_rng(20 + seed).normal(size=(9, 9)))

    def V(x, q):
        return (S - S.T) @ x + x + 0.1 * x**3 - 2 * q

    assert_matches_differences(lambda q: solve(V, 0 * q, q, psi=psi, tol=1e-12), 9, seed)


@pytest.mark.parametrize("name", ["free", "simplex", "psd", "redundant", "blocks"])
@pytest.mark.parametrize("coupled", [False, True])
def test_gradient_of_a_batch_whose_rows_may_be_coupled(name, coupled):
    S = tensor(np.random.default_rng(0).normal(size=(9, 9)))
    psi = convex.Blocks([(9, TERMS[name])] * 24)

    def V(x, q):
        return x @ (S - S.T) + 0.5 * x + coupled * 0.1 * x.roll(1, 0) - 2 * q

    assert_matches_differences(lambda q: solve(V, 0 * q, q, psi=psi, tol=1e-11), (24, 9), 1, 1e-3)


@pytest.mark.parametrize("given", ["jac", "rough jac", "jac_sparsity", "preconditioner"])
def test_gradient_of_a_large_stiff_problem(given):
    size = 6000
    L = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size), format="csc")
    options = {
        "jac": {"jac": lambda u, load: L + 1e-8 * sparse.eye_array(size)},
        "rough jac": {"jac": lambda u, load: L},
        "jac_sparsity": {"jac_sparsity": L},
        "preconditioner": {"preconditioner": LinearOperator(L.shape, splu(L).solve, dtype=float)},
    }[given]

    def V(u, load):
        padded = torch.nn.functional.pad(u, (1, 1))
        return (2 + 1e-8) * u - padded[2:] - padded[:-2] - load

    load = tensor(np.full(size, 1e-6), True)
    solve(V, 0 * load, load, **options).sum().backward()
    known = splu(sparse.csc_array(L + 1e-8 * sparse.eye_array(size))).solve(np.ones(size))
    np.testing.assert_allclose(load.grad, known, rtol=1e-5)


def test_krylov_steps_that_are_slow_do_not_end_on_a_rough_gradient():
    slopes = tensor(np.geomspace(1, 60, 400))
    q = tensor(np.ones(400), True)
    solve(lambda x: slopes * x - q, 0 * q).sum().backward()
    np.testing.assert_allclose(q.grad, 1 / slopes, rtol=1e-7)


@pytest.mark.parametrize("gain", [1.0, 30.0])
def test_a_float32_layer_has_the_gradient_of_its_unrolled_iteration(gain):
    torch.manual_seed(0)
    layer, inputs = torch.nn.Linear(32, 32), torch.randn(200, 32)
    z = start = torch.zeros(200, 32)
    for _ in range(80):
        z = torch.tanh(layer(z) + inputs)
    (known,) = torch.autograd.grad(z.square().sum(), layer.weight)
    found = solve(lambda z: gain * (z - torch.tanh(layer(z) + inputs)), start)
    found.square().sum().backward()
    assert found.dtype == torch.float32
    assert torch.allclose(found, z, atol=1e-4)
    assert torch.allclose(layer.weight.grad, known, atol=1e-2)


@pytest.mark.parametrize(("gain", "offset", "root"), [(1e6, 0, 0.3), (1, 0, 3e4), (1, 300, 0.3)])
def test_the_default_tolerance_in_float32_can_be_met(gain, offset, root):
    roots = root * torch.tensor([1.0, 1.7, -2.3])
    x = solve(lambda x: gain * ((x + offset + 0.1 * x) - offset - 1.1 * roots), torch.zeros(3))
    assert torch.allclose(x, roots, rtol=1e-5, atol=1e-6 * offset)


@pytest.mark.parametrize("psi", [None, convex.Box(0)])
@pytest.mark.parametrize("seed", range(3))
def test_a_run_from_its_own_solution_is_accepted_though_v_cancels(seed, psi):
    roots = torch.tensor(np.random.default_rng(seed).uniform(0.5, 2, 8), dtype=torch.float32)

    def V(x):
        return 300 * ((x + 1000) - 1000 - roots)

    again = solve(V, solve(V, 0 * roots, psi=psi), psi=psi, max_iter=10)
    assert torch.allclose(again, roots, rtol=0, atol=2e-4)


@pytest.mark.parametrize("root", [torch.sqrt, lambda x: torch.linalg.cholesky(x.diag()).diag()])
def test_a_slow_run_needs_no_v_between_its_point_and_the_origin(root):
    with pytest.raises(RuntimeError, match="status"):
        solve(lambda x: root(x - 5) + (x - 7) ** 2 + 1, torch.tensor([7.0]), max_iter=4)


def test_fine_ripples_far_from_the_start_do_not_pass_for_rounding():
    with pytest.raises(RuntimeError, match="status"):
        solve(lambda x: 1 / (x - 5).abs() + (40 * x).sin() + 1.001, [10.001], max_iter=12)


@pytest.mark.parametrize("size", [2, 300])
@pytest.mark.parametrize("start", [1.0, 1e4, 1e5])
def test_rounding_does_not_pass_for_a_solution(size, start):
    with pytest.raises(RuntimeError, match="status") as caught:
        solve(lambda x: torch.sin(x) + 2, torch.full((size,), start), max_iter=5)
    assert not pickle.loads(pickle.dumps(caught.value)).result.success


def test_the_rounding_of_a_large_row_does_not_excuse_a_small_one():
    def V(x, second):
        return torch.stack([1e4 * (x[0] - 1000.1), second(x[1])])

    x = solve(V, torch.zeros(2), lambda t: 0.05 * (t.exp() - 3))
    assert x[1].item() == pytest.approx(np.log(3), rel=1e-4)
    with pytest.raises(RuntimeError):
        solve(V, torch.ones(2), lambda t: t * t + 0.1, max_iter=20)


@pytest.mark.parametrize("name", ["simplex", "ball", "psd", "polyhedron", "blocks", "bounded l1"])
def test_float32_meets_its_default_tolerance_with_rows_of_mixed_size(name):
    q, gains = np.random.default_rng(0).normal(size=9), 10 ** np.linspace(-1, 3, 9)

    def solution(dtype):
        a, b = torch.tensor(gains, dtype=dtype), torch.tensor(q, dtype=dtype)
        return solve(lambda x: a * (x + x**3 - b), 0 * b, psi=TERMS[name]).double()

    assert torch.allclose(solution(torch.float32), solution(torch.float64), atol=2e-3)


@pytest.mark.parametrize(
    ("size", "heat", "dtype"),
    [(10, 0.06, "float32"), (10, 0.025, "float64"), (300, 0.03, "float64")],
)
def test_softmax_has_its_known_gradient_though_its_slopes_span_many_decades(size, heat, dtype):
    cost = torch.linspace(0, 1, size, dtype=getattr(torch, dtype), requires_grad=True)
    start = torch.full_like(cost, 1 / size)
    x = solve(lambda x: cost + heat * x.log(), start, psi=convex.Simplex())
    found, known = (torch.autograd.grad(y[0], cost)[0] for y in (x, (-cost / heat).softmax(0)))
    assert torch.allclose(found, known, atol=1e-4 if dtype == "float32" else 1e-7)


def test_one_stiff_row_does_not_drown_the_others():
    q = tensor([0.5, 0.5, 0.5], True)
    solve(lambda x: tensor([1e16, 1, 1]) * (x - q), q, psi=convex.Box(0)).sum().backward()
    assert q.grad.tolist() == pytest.approx([1, 1, 1])


def test_a_row_that_is_nearly_tight_does_not_hold_the_solution():
    q = tensor([0.5, 0.5 - 1e-7], True)
    solve(lambda x: x - q, 0 * q, psi=convex.Polyhedron([[1, 1]], 1), tol=1e-13).sum().backward()
    assert q.grad.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize("psi", [None, convex.Box(0)])
def test_a_contraction_meets_the_tolerance(psi):
    q = tensor(np.random.default_rng(0).normal(size=300))

    def V(x):
        return x - 0.7 * x.roll(1).tanh() - q

    x = solve(V, 0 * q, psi=psi)
    assert (V(x) if psi is None else torch.minimum(x, V(x))).norm() <= 1e-8


def test_a_sparse_jacobian_that_is_not_symmetric_spares_the_backward_pass_its_products():
    size, passes = 6000, []
    J = sparse.diags_array([-1.0, 1], offsets=[-1, 0], shape=(size, size))

    def V(u, load):
        if u.requires_grad:
            u.register_hook(lambda _: passes.append(1))
        return torch.diff(u, prepend=0 * u[:1]) - load

    load = tensor(np.ones(size), True)
    solve(V, 0 * load, load, jac=lambda u, load: J).sum().backward()
    np.testing.assert_allclose(load.grad, np.arange(size, 0, -1))
    assert len(passes) <= 3


def test_each_backward_pass_sees_what_its_own_call_closed_over():
    a, solutions = tensor(6.0, True), []
    for slope in 1, 2, 3:
        solutions.append(solve(lambda x: slope * x - a, tensor(0.0)))  # noqa: B023
    sum(solutions).backward()
    assert a.grad.item() == pytest.approx(1 + 1 / 2 + 1 / 3)


def test_a_tight_constraint_stays_tight_and_a_vertex_does_not_move():
    a = tensor([0.0, 1.0], True)
    solve(lambda x: x - a, 0 * a, psi=convex.Box(0)).sum().backward()
    assert a.grad.tolist() == [0, 1]
    cost = tensor([-2.0, -3], True)
    x = solve(lambda x: cost, 0 * cost, psi=convex.Polyhedron([[1, 1], [1, 3], [2, 4]], [4, 6, 10]))
    assert torch.autograd.grad(x[0], cost)[0].abs().max() < 1e-12


def test_an_infinite_slope_at_a_bound_does_not_spoil_the_rest():
    a = tensor([-1.0, 2.0], True)
    solve(lambda x: x.sqrt() - a, 1 + 0 * a, psi=convex.Box(0)).sum().backward()
    assert a.grad.tolist() == pytest.approx([0, 4])


def test_a_singular_system_warns_and_is_right_where_the_loss_is_unique():
    a = tensor(3.0, True)
    x = solve(lambda x: (x.sum() - a).expand(2), tensor([0.0, 0.0]))
    with pytest.warns(RuntimeWarning, match="singular"):
        x.sum().backward()
    assert a.grad.item() == pytest.approx(1)


def test_modes_of_autograd():
    a = torch.tensor(8.0, requires_grad=True)
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            x = solve(lambda x: x**3 - a, 1)
        assert x.item() == pytest.approx(2)
        assert not x.requires_grad
    with pytest.raises(NotImplementedError, match="first derivatives"):
        torch.autograd.grad(solve(lambda x: x**3 - a, 1), a, create_graph=True)


@pytest.mark.parametrize(
    ("V", "options", "message"),
    [
        (lambda x: x[:1], {}, "shape"),
        (lambda x: np.ones(2), {}, "tensor"),
        (lambda x: x, {"order": 2}, "order"),
        (lambda x: x, {"psi": (0, 1)}, "psi must be"),
    ],
)
def test_bad_input_is_refused(V, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(V, torch.zeros(2), **options)
