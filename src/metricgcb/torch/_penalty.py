"""The curvature of a model around a batch, as a term of its training loss.

For a unit vector u at x, the diameter from a = exp(x, −r u) to b = exp(x, r u) has the measure

    m(u) = 4 dist(f(x), midpoint of f(a) and f(b)).

An ascent step replaces u by the direction of m's gradient. For a smooth scalar f and a small r,
that is a step of the power method on the Hessian. The directions are constants of the final pass,
which by Danskin's theorem gives the gradient of the maximum once they have converged.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array, per_point, positive_number, whole_number
from ..operators.autodiff._interface import imported
from ..operators.autodiff._torch_linearisation import recording, to_numpy
from ..spaces import Euclidean, GeodesicSpace
from ._geometry import dist, geodesic, is_plain, require_space

torch = imported("torch", "PyTorch")

_SHORTEST_DIAMETER = 0.999  # of twice the radius; less means that the geodesic has wrapped round


def curvature_penalty(
    f: Callable[[Any], Any],
    x: Any,
    radius: float,
    domain: GeodesicSpace | None = None,
    codomain: GeodesicSpace | None = None,
    steps: int = 1,
) -> Any:
    """Return how much `f` bends around a batch, as a scalar tensor to add to a loss.

    For each row of `x`, a random diameter of the ball about it is turned towards the worst one,
    and its curvature is measured at t = 1/2. The result is the mean over the batch. It is 0 for a
    map that preserves geodesics, and each term is a lower bound on κ in its ball.

    Parameters
    ----------
    f : callable
        A model that maps a batch to a batch. It is called ``3 + 2 * steps`` times, with the same
        random numbers each time, so that dropout does not count as curvature.
    x : Tensor
        The centres, along the first axis. The work is done in their type and on their device.
    radius : float
        The radius of the balls, and so half the length of a diameter.
    domain, codomain : GeodesicSpace, optional
        The spaces of a row of `x` and of a row of ``f(x)``; Euclidean by default. The domain must
        be Riemannian, and unless it is plain Euclidean, no gradient flows to `x`.
    steps : int
        The number of ascent steps. With 0, the diameters stay random.

    Examples
    --------
    >>> import torch, metricgcb.torch
    >>> x = torch.zeros(8, 100)
    >>> metricgcb.torch.curvature_penalty(lambda x: x[:, 0] ** 2, x, radius=0.5)
    tensor(1.)
    """
    if not callable(f):
        raise TypeError(f"f must be a function of a batch, but got {type(f).__name__}.")
    if not (torch.is_tensor(x) and (x.is_floating_point() or x.is_complex()) and x.ndim and len(x)):
        raise ValueError(
            "x must be a floating-point tensor with one or more points along its first axis. For "
            "tokens, pass their embeddings, and the part of the model that follows."
        )
    radius, steps = positive_number(radius, "radius"), whole_number(steps, "steps", minimum=0)
    domain = _space_of(x, domain, "domain", "x")
    diameters = _Straight(x, radius) if is_plain(domain) else _Curved(domain, x, radius)

    def image(points: Any) -> Any:
        devices = [] if x.is_cpu else [x.device]
        with torch.random.fork_rng(devices, device_type=x.device.type if devices else "cuda"):
            values = f(points.clone())  # f may overwrite its argument
        if not (torch.is_tensor(values) and values.shape[:1] == x.shape[:1]):
            found = tuple(values.shape) if torch.is_tensor(values) else type(values).__name__
            raise ValueError(
                f"f must return one tensor with a row for each of the {len(x)} rows of x, but "
                f"returned {found}."
            )
        return values

    middle = image(diameters.centers)
    target = _space_of(middle, codomain, "codomain", "f(x)")

    def measures(middle: Any, ends: list[Any]) -> Any:
        images = [image(end) for end in ends]
        try:
            return 4 * dist(target, middle, geodesic(target, images[0], images[1], 0.5))
        except ValueError as error:
            raise ValueError(
                f"A value of f is outside codomain. Of those values, {error}"
            ) from None

    for _ in range(steps):
        with recording():
            ends = [end.detach().clone().requires_grad_() for end in diameters.ends()]
            total = measures(middle.detach().clone(), ends).sum()
            if not total.requires_grad:
                raise ValueError(
                    "f's value has no gradient. Remove no_grad or detach from f, or pass steps=0."
                )
            diameters.turn(*torch.autograd.grad(total, ends, materialize_grads=True))
    found = measures(middle, diameters.ends())
    if not (finite := found.isfinite()).all():
        raise ValueError(
            f"The penalty is not finite at x[{int(finite.int().argmin())}]: that row, or f's value "
            "within radius of it, is NaN, infinite or too large. Mend f, or lower radius."
        )
    return found.mean()


def _space_of(batch: Any, space: GeodesicSpace | None, name: str, what: str) -> GeodesicSpace:
    shape = tuple(batch.shape[1:])
    if space is None:
        return Euclidean(shape)
    require_space(space, name)
    if shape != tuple(space.point_shape):
        raise ValueError(
            f"A row of {what} has shape {shape}, but a point of {name}, {space!r}, has shape "
            f"{space.point_shape}."
        )
    return space


class _Straight:
    """Diameters in a Euclidean space, as tensors."""

    def __init__(self, x: Any, radius: float) -> None:
        self.centers, self._radius = x, radius
        self._direction = self._unit(torch.randn_like(x))

    def ends(self) -> list[Any]:
        return [self.centers.add(self._direction, alpha=s * self._radius) for s in (-1, 1)]

    def turn(self, at_start: Any, at_end: Any) -> None:
        turned = self._unit(at_end - at_start)  # not finite where f is straight
        self._direction = torch.where(turned.isfinite(), turned, self._direction)

    @staticmethod
    def _unit(v: Any) -> Any:
        rows = v.reshape(len(v), -1)
        rows = rows / rows.abs().amax(dim=1, keepdim=True)  # or the squares may underflow
        return (rows / torch.linalg.vector_norm(rows, dim=1, keepdim=True)).reshape(v.shape)


class _Curved:
    """Diameters in any Riemannian space, as arrays."""

    def __init__(self, space: GeodesicSpace, x: Any, radius: float) -> None:
        space._require_riemannian("exp")
        self.centers, self._space, self._radius = x.detach(), space, radius
        self._x = space._validate(to_numpy(x), "x")
        # Noise in a frame's coordinates is isotropic once the part that is no tangent is dropped.
        frame, noise = space._tangent_frame(self._x), to_numpy(torch.randn_like(x))
        vectors = frame.vector(noise) if frame.orthonormal else space._gradient_of(self._x, noise)
        self._direction = self._unit(frame.vector(frame.coordinates(vectors)))

    def ends(self) -> list[Any]:
        space, step = self._space, self._radius * self._direction
        self._ends = [space._exp_or_nan(self._x, side * step) for side in (-1, 1)]
        fits = space._contains(self._ends[0]) & space._contains(self._ends[1])
        if fits.all():
            fits = space._dist(*self._ends) >= _SHORTEST_DIAMETER * 2 * self._radius
        if not fits.all():
            raise ValueError(
                f"radius {self._radius:g} is too large: a diameter through x[{fits.argmin()}] "
                f"leaves {space!r}, or is not the shortest way between its ends."
            )
        return [torch.from_numpy(end).to(self.centers) for end in self._ends]

    def turn(self, at_start: Any, at_end: Any) -> None:
        space = self._space
        behind, ahead = (
            space._transported(end, self._x, space._gradient_of(end, gradient), roughly=True)
            for end, at in zip(self._ends, (at_start, at_end), strict=True)
            for gradient in [np.nan_to_num(to_numpy(at), posinf=0, neginf=0)]
        )
        turned = self._unit(ahead - behind)
        self._direction = np.where(np.isfinite(turned), turned, self._direction)

    def _unit(self, v: Array) -> Array:
        with np.errstate(all="ignore"):
            return v / per_point(self._space._tangent_norm(self._x, v), v.ndim - 1)
