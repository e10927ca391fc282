"""What is the curvature of a trained network good for? Four answers, on brain connectomes.

The matrices are the leading 8 x 8 blocks of the 86 connectomes of the MLSP 2014 Schizophrenia
Classification Challenge, with its labels, as geomstats ships them. This needs PyTorch.

Each use needs the true kappa. The search gives a lower bound on it, so each limit printed here is
an estimate, and stands beside what really happens on the data.
"""

import numpy as np
import torch

import metricgcb as gcb

gcb.import_geomstats()
from geomstats.datasets.utils import load_connectomes  # noqa: E402

n, m, budget = 8, 3, 2400
connectomes, _, labels = load_connectomes()
data = connectomes[:, :n, :n]


class Project(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(m, n))

    def forward(self, X):
        rows = torch.linalg.qr(self.weight.T).Q.T
        return rows @ X @ rows.T


class Spectral(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, X):
        values, vectors = torch.linalg.eigh(X)
        return vectors * self.function(values)[:, None, :] @ vectors.mT


def floor(values):
    return values.clamp(min=0.8)


torch.manual_seed(0)
project = Project().double()
score = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(m * m, 1), torch.nn.Flatten(0))
network = torch.nn.Sequential(project, Spectral(lambda v: floor(v).log()), score.double())
inputs, targets = torch.tensor(data), torch.tensor(labels, dtype=torch.float64)
optimiser = torch.optim.Adam(network.parameters(), lr=0.05)
for _ in range(100):
    optimiser.zero_grad()
    torch.nn.functional.binary_cross_entropy_with_logits(network(inputs), targets).backward()
    optimiser.step()
print(f"The network fits {((network(inputs) > 0) == targets).double().mean():.0%} of the labels.")

spd, small, line = gcb.SPD(n), gcb.SPD(m), gcb.RealLine()
region = spd.hull(data)


def curve(f, region, codomain, radii):
    bound = gcb.CurvatureBound(f, region, codomain, vectorized=True, autodiff="torch")
    return bound.estimate(radii, max_evals=budget * len(radii), rng=0)


def value_and_gradient(f, X):
    X = torch.tensor(X, requires_grad=True)
    value = f(X)
    (gradient,) = torch.autograd.grad(value.sum(), X)
    return value.detach().numpy(), ((gradient + gradient.mT) / 2).numpy()


r = 2.0
kappa = curve(network, region, line, [r]).values[0]
i, j = np.nonzero(spd.dist(data[:, None], data) <= r)
values, gradients = value_and_gradient(network, data)
print(f"\nkappa({r:g}) >= {kappa:.3g}, and {np.sum(i < j)} pairs of subjects are that close.")

at_midpoints = value_and_gradient(network, spd.geodesic(data[i], data[j], 0.5))[0]
error = np.abs(at_midpoints - (values[i] + values[j]) / 2).max()
print(f"1. Averaging two scores errs by up to {error:.3g}; the limit kappa / 4 is {kappa / 4:.3g}.")

predicted = values[i] + np.einsum("kab,kab->k", gradients[i], spd.log(data[i], data[j]))
error = np.abs(values[j] - predicted).max()
print(f"2. A linear model errs by up to {error:.3g}; the limit kappa is {kappa:.3g}.")

# At a kink, kappa(r) / r² grows without limit as r shrinks. So this is for the network without one.
smooth = torch.nn.Sequential(project, Spectral(torch.log), score)
r = 0.01
L = 2 * curve(smooth, region, line, [r]).values[0] / r**2
values, gradients = value_and_gradient(smooth, data)
uphill = data @ gradients @ data  # the gradient in the affine-invariant metric
promised = np.einsum("kab,kab->k", gradients, uphill) / (2 * L)
fall = values - value_and_gradient(smooth, spd.exp(data, -uphill / L))[0]
print(
    f"3. L = 2 kappa(r) / r² is {L:.3g}. A Riemannian step of 1 / L lowers every score by at "
    f"least {(fall / promised).min():.2f} times what L promises."
)

projected = small.hull(project(inputs).detach().numpy())
layers = {
    "projection": (project, region, small),
    "eigenvalue floor": (Spectral(floor), projected, small),
    "logarithm": (Spectral(torch.log), projected, gcb.Euclidean((m, m))),
}
print("4. The slope of kappa is 2 for a smooth layer, and 1 for one with a kink:")
for name, layer in layers.items():
    print(f"   {name:17} {curve(*layer, [0.003, 0.03]).holder_fit().exponent:.2f}")
