"""Which part of a hyperbolic network layer bends geodesics: the weights, the bias or the ReLU?

The layer acts on the Poincaré disk. Give a file name to save the picture there.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import metricgcb as gcb

disk = gcb.Hyperbolic(2, model="ball")
W, b = np.array([[1.2, 0.5], [-0.3, 0.8]]), np.array([0.2, 0.1])


def through_the_tangent_plane(function, x):
    """exp(function(log(x))), both taken at the origin."""

    def rescaled(v, new_length):
        length = np.maximum(np.linalg.norm(v, axis=1, keepdims=True), 1e-300)
        return v * new_length(length) / length

    return rescaled(function(rescaled(x, np.arctanh)), np.tanh)


def weights(x):
    return through_the_tangent_plane(lambda v: v @ W.T, x)


def bias(x):
    """Möbius addition of b from the left, which is an isometry."""
    xb, xx = (x @ b)[:, None], (x * x).sum(axis=1, keepdims=True)
    return ((1 + 2 * xb + xx) * b + (1 - b @ b) * x) / (1 + 2 * xb + xx * (b @ b))


def leaky_relu(x):
    return through_the_tangent_plane(lambda v: np.maximum(v, 0.3 * v), x)


parts = {
    "bias": bias,
    "weights": weights,
    "leaky ReLU": leaky_relu,
    "whole layer": lambda x: leaky_relu(bias(weights(x))),
}
radii = [0.01, 0.1, 1.0, 3.0]
figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained")
print(f"{'kappa(r) at least, for r =':26}", *(f"{r:9g}" for r in radii))
for name, f in parts.items():
    bound = gcb.CurvatureBound(f, disk.ball([0, 0], 2.0), disk, vectorized=True)
    curve = bound.estimate(radii, max_evals=60_000, rng=0)
    print(f"{name:26}", *(f"{value:9.3g}" for value in curve.values))
    if name in ("weights", "whole layer"):
        curve.plot(left, label=name)

# The worst geodesics mostly suffer a change of pace. This one shows the bend.
bound.plot_witness(bound.pointwise([0.5, -0.5], [-0.6, 0.4]), right)
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
