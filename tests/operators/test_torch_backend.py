"""PyTorch works in float64 for us, and the user's model and settings do not change."""

import copy
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose

import metricgcb as gcb
from metricgcb.operators.autodiff._choose import (
    automatic_derivatives,
    differentiable_map,
    refuse_torch_module,
)

torch = pytest.importorskip("torch")
nn = torch.nn

RNG = np.random.default_rng(0)
X, G = RNG.normal(size=(5, 3)), RNG.normal(size=(5, 2))


class Casting(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(3, 2)
        self.loose = torch.ones(2)  # no buffer, so that double() misses it

    def forward(self, x):
        out = torch.zeros(*x.shape[:-1], 2)
        out = out + self.layer(x.float()) * self.loose
        return out.to(torch.float32).tanh() * torch.tensor(0.1) * 10

    def encode(self, x):
        return self(x)


def locked(model):
    model.lock = threading.Lock()
    return model


FORMS = {
    "module": lambda m: m,
    "method": lambda m: m.encode,
    "lambda": lambda m: lambda x: m(x),
    "uncopyable": locked,
    "hidden": lambda m: (lambda held: lambda x: held[0](x))([m]),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_float32_model_is_measured_in_float64_and_left_alone(form, vectorized):
    model = Casting()
    W, b = (p.detach().numpy().astype(float) for p in model.parameters())
    with torch.inference_mode():
        values, pull_back = differentiable_map("torch", FORMS[form](model), vectorized).linearised(
            X
        )
        gradients = pull_back(G)
    assert_allclose(values, np.tanh(X @ W.T + b), atol=1e-15)
    assert_allclose(gradients, (G * (1 - values**2)) @ W, atol=1e-14)
    assert all(
        p.dtype == torch.float32 and p.grad is None and p.requires_grad for p in model.parameters()
    )
    assert model.training
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("layer", [lambda: nn.BatchNorm1d(3).double(), lambda: nn.Dropout(1e-6)])
@pytest.mark.parametrize("form", ["module", "lambda", "hidden"])
@pytest.mark.parametrize("count", [1, 5])
def test_training_mode_is_refused_where_it_matters(layer, form, count):
    model = nn.Sequential(layer())
    state, draws = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with pytest.raises(ValueError, match=r"model\.eval\(\)"):
        differentiable_map("torch", FORMS[form](model), True)(X[:count])
    assert all(torch.equal(value, model.state_dict()[name]) for name, value in state.items())
    assert torch.equal(draws, torch.get_rng_state())
    assert model[0].training
    assert_allclose(differentiable_map("torch", FORMS[form](model.eval()), True)(X), X, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_torchscript_gets_float64_too():
    geoopt = pytest.importorskip("geoopt")
    ball, shift, calls = geoopt.PoincareBall(), torch.tensor([0.1, 0.2, 0.3]), 0
    W = nn.Parameter(torch.tensor([[0.3, -0.1, 0.7], [0.2, 0.9, 0.1]]))

    def f(x):
        nonlocal calls
        calls += 1
        return ball.mobius_matvec(W, ball.mobius_add(shift, x))

    x = torch.tensor(X / 9, requires_grad=True)
    exact = copy.deepcopy(ball).double().mobius_add(shift.double(), x)
    exact = copy.deepcopy(ball).double().mobius_matvec(W.double(), exact)
    values, pull_back = differentiable_map("torch", f, True).linearised(X / 9)
    assert_allclose(values, exact.detach(), rtol=1e-14)
    assert_allclose(pull_back(G), torch.autograd.grad(exact, x, torch.tensor(G))[0], rtol=1e-13)
    assert calls
    assert shift.dtype == torch.float32


def test_a_map_may_branch_and_overwrite_its_argument():
    ours = differentiable_map("torch", lambda x: x.mul_(2) if x[0] > 0 else -x, False)
    slope = np.where(X[:, :1] > 0, 2, -1)
    values, pull_back = ours.linearised(X)
    assert_allclose(values, slope * X)
    assert_allclose(pull_back(X), slope * X)


def test_a_fresh_twin_sees_trained_weights():
    model = nn.Linear(3, 1, bias=False)
    ours = differentiable_map("torch", model, True)
    before = ours(X)
    model.weight.data *= 2
    assert_allclose(ours.fresh()(X), 2 * before)


def test_a_complex_gradient_points_uphill():
    z, g = np.array([1 + 2j]), np.array([3 - 1j])
    assert_allclose(
        differentiable_map("torch", torch.square, True).linearised(z)[1](g), 2 * z.conj() * g
    )
    assert_allclose(differentiable_map("torch", torch.imag, True).linearised(z)[1](np.ones(1)), 1j)


def test_a_jacobian_of_more_rows_than_one_pass_holds():
    x = np.linspace(1, 2, 300)
    found = automatic_derivatives("torch", lambda x: x.roll(1) ** 2, x.shape).matrix(1, x, x)
    assert_allclose(found, np.roll(np.diag(2 * x), 1, axis=0))


def test_every_order_of_an_operator():
    A, (x, h) = RNG.normal(size=(3, 3)), X[:2]
    ours = automatic_derivatives("torch", lambda x: torch.exp(torch.from_numpy(A) @ x), (3,))
    assert_allclose(ours.value(x), np.exp(A @ x), rtol=1e-14)
    for k in 1, 2, 3:
        exact = (np.exp(A @ x) * (A @ h) ** (k - 1))[:, None] * A
        assert_allclose(ours.matrix(k, x, h), exact, rtol=1e-12)
    assert_allclose(ours.products(x, X), X @ ours.matrix(1, x, x).T, rtol=1e-12)


@pytest.mark.parametrize(
    ("V", "slope"),
    [
        (lambda x: torch.ones(2), 0),
        (lambda x: [2 * x[0], 2 * x[1]], 2),
        (lambda x: torch.autograd.grad((x * x).sum(), x, create_graph=True)[0], 2),
        (torch.func.grad(lambda x: (x * x).sum()), 2),
    ],
)
def test_operators_as_people_write_them(V, slope):
    ours, x = automatic_derivatives("torch", V, (2,)), np.array([1.0, 2])
    assert_allclose(ours.matrix(1, x, x), slope * np.eye(2))
    assert_allclose(ours.products(x, x[None]), slope * x[None])
    assert not ours.matrix(2, x, x).any()


def test_what_is_no_tensor_is_explained():
    with pytest.raises(TypeError, match="must return one tensor"):
        differentiable_map("torch", lambda x: x.detach().numpy(), True)(X)
    with pytest.raises(TypeError, match='Pass autodiff="torch"'):
        refuse_torch_module(nn.Tanh(), "f")


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_tensor_that_requires_grad_is_a_point(dtype):
    x, plane = torch.tensor([3.0, 4], dtype=dtype, requires_grad=True), gcb.Euclidean(2)
    assert_allclose(plane.dist([x, 2 * x], [0, 0]), [5, 10])
    assert plane.ball(x, 1).contains(x)
    assert gcb.solve(lambda y: y - 1, x).success


@pytest.mark.slow
def test_importing_geomstats_leaves_the_default_type():
    code = (
        "import metricgcb as gcb, numpy as np; gcb.import_geomstats(); import torch;"
        "from geomstats.geometry.grassmannian import Grassmannian;"
        "assert torch.get_default_dtype() == torch.float32;"
        "space = gcb.GeomstatsSpace(Grassmannian(3, 1));"
        "assert abs(space.dist(np.diag([1, 0, 0]), np.outer(*[[0.8, 0.6, 0]] * 2)) - 0.91) < 0.01"
    )
    environment = os.environ | {"GEOMSTATS_BACKEND": "pytorch"}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
