"""The curvature of each layer of a model, on balls about the inputs that it receives."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .._arrays import Seed, frozen_copy, generator, positive_number, whole_number
from .._deadline import allowed_seconds, seconds_left, time_limit
from .._nested import leaves
from .._pacing import progress_bar
from ..curvature import LayerProfile, LocalCurvature, local_curvature
from ..curvature._local import FEWEST_EVALS
from ..operators.autodiff._interface import imported
from ..operators.autodiff._torch_linearisation import to_numpy
from ..spaces import Euclidean
from ._layer_calls import LayerMap, Unmeasurable, record_calls

torch = imported("torch", "PyTorch")


def layer_profile(
    model: Any,
    inputs: Any,
    radius: float,
    layers: Iterable[Any] | None = None,
    rng: Seed = None,
    *,
    max_evals: int = 600,
    max_time: float | None = None,
    batch_size: int | None = None,
    progress: bool = False,
) -> LayerProfile:
    """Find out which layers of a model bend, by running :func:`~metricgcb.local_curvature` on each.

    Each layer is a map of its own between Euclidean spaces, searched on balls about the inputs that
    it receives in the model. The model runs in eval mode, and is left as it was.

    Parameters
    ----------
    model : torch.nn.Module
        Its layers must keep the batch along their first axis.
    inputs : Tensor, tuple or dict
        A batch; or the model's positional or keyword arguments, the first tensor of which is one.
    radius : float
        The radius of the balls, in the units of each layer's input.
    layers : iterable of str or of Module, optional
        Any submodules, named as in ``model.named_modules()``. By default each child, and each
        entry of a child that is a ``ModuleList`` or a ``ModuleDict``.
    rng : int or numpy.random.Generator, optional
        The same seed gives the same result, unless `max_time` is set.
    max_evals : int
        The most points to give to a layer for each input.
    max_time : float, optional
        The most seconds to take, which are shared among the layers.
    batch_size : int, optional
        The most rows in one call of a layer during the search.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    LayerProfile
        A layer that cannot be measured is in its `skipped`, with the reason. After Ctrl-C, so are
        those that were not reached.

    Examples
    --------
    >>> import torch, metricgcb.torch
    >>> model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.ReLU())
    >>> metricgcb.torch.layer_profile(model, torch.zeros(1, 2, 2), 0.5, rng=0).values.round(2)
    array([[0.],
           [1.]])
    """
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, but got {type(model).__name__}.")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is in TorchScript, which takes no hooks. Pass the original module.")
    arguments, count = _checked_inputs(inputs)
    chosen = _children(model) if layers is None else _named(model, layers)
    options = {
        "radius": positive_number(radius, "radius"),
        "max_evals": whole_number(max_evals, "max_evals", FEWEST_EVALS),
        "batch_size": None if batch_size is None else whole_number(batch_size, "batch_size"),
        "rng": generator(rng),
    }
    found: dict[str, LocalCurvature] = {}
    notes, skipped, interrupted = {}, {}, False
    with (
        time_limit(allowed_seconds(max_time)),
        progress_bar(bool(progress), len(chosen), "curvature", "layer") as advance,
        _evaluating(model),
    ):
        calls = record_calls(model, arguments, list(chosen.values()))
        for done, (name, layer) in enumerate(chosen.items()):
            try:
                if interrupted or seconds_left() <= 0:
                    raise Unmeasurable("Ctrl-C came first" if interrupted else "max_time ran out")
                if isinstance(layer, torch.jit.ScriptModule):
                    raise Unmeasurable("it is in TorchScript, which takes no hooks")
                if layer not in calls:
                    raise Unmeasurable("the model did not call it")
                layer_map = LayerMap(layer, calls[layer], count)
                with time_limit(seconds_left() / (len(chosen) - done)):
                    found[name] = _measured(layer_map, options)
                notes[name], interrupted = layer_map.note, found[name].interrupted
            except Unmeasurable as reason:
                skipped[name] = str(reason)
            except Exception as error:  # one layer must not cost the others their results
                skipped[name] = f"{type(error).__name__}: {error}"
            except KeyboardInterrupt:
                skipped[name], interrupted = "Ctrl-C came first", True
            advance(1)
    kinds = tuple(type(chosen[name]).__name__ for name in found)
    notes = {name: note for name, note in notes.items() if note}
    return LayerProfile(tuple(found), kinds, tuple(found.values()), notes, skipped, interrupted)


def _measured(layer: LayerMap, options: dict[str, Any]) -> LocalCurvature:
    points = to_numpy(layer.points)
    spaces = {"domain": Euclidean(points.shape[1:]), "codomain": Euclidean(layer.images.shape[1:])}
    options = options | spaces | {"vectorized": True, "autodiff": "torch"}
    if not layer.differs_by_input:
        return local_curvature(layer.for_input(0), points, **options)
    parts, interrupted = [], False
    for row, point in enumerate(points):
        # After Ctrl-C the other inputs get no time, and so come back as not reached.
        with time_limit(0 if interrupted else seconds_left() / (len(points) - row)):
            parts.append(local_curvature(layer.for_input(row), point[None], **options))
        interrupted |= parts[-1].interrupted
    return LocalCurvature(
        options["radius"],
        tuple(part.witnesses[0] for part in parts),
        frozen_copy([part.typical[0] for part in parts]),
        sum(part.nfev for part in parts),
        interrupted,
    )


def _checked_inputs(inputs: Any) -> tuple[dict[int | str, Any], int]:
    """The model's arguments, and the size of their batch."""
    positional = inputs if isinstance(inputs, tuple) else (inputs,)
    arguments: dict[int | str, Any]
    arguments = dict(inputs) if isinstance(inputs, Mapping) else dict(enumerate(positional))
    first = next(iter(leaves(arguments, torch.Tensor)), None)
    if first is None or not first.ndim or not len(first):
        raise ValueError(
            "inputs must be a tensor with one or more inputs along its first axis, or a tuple or a "
            "dict of the model's arguments that starts with one. For an array, use torch.as_tensor."
        )
    if not (finite := torch.isfinite(first).reshape(len(first), -1).all(dim=1)).all():
        row = int(finite.logical_not().nonzero()[0])
        raise ValueError(f"inputs[{row}] holds NaN or infinity. Mend that row, or leave it out.")
    return arguments, len(first)


def _children(model: Any, prefix: str = "") -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, child in model.named_children():
        container = isinstance(child, torch.nn.ModuleList | torch.nn.ModuleDict)
        found |= _children(child, f"{prefix}{name}.") if container else {prefix + name: child}
    return found if found or prefix else {"": model}


def _named(model: Any, layers: Any) -> dict[str, Any]:
    modules = dict(model.named_modules(remove_duplicate=False))
    one = isinstance(layers, str) or not isinstance(layers, Iterable)
    found = {}
    for i, layer in enumerate([layers] if one else layers):
        name = next((name for name, module in modules.items() if module is layer), layer)
        if not isinstance(name, str) or name not in modules:
            raise ValueError(
                f"layers[{i}], {layer!r}, is not a submodule of the model. Pass one, or its name "
                f"in model.named_modules(), such as {', '.join(map(repr, list(modules)[1:4]))}."
            )
        found[name] = modules[name]
    if not found:
        raise ValueError("layers is empty. Name one or more, or leave it out for every child.")
    return found


@contextmanager
def _evaluating(model: Any) -> Iterator[None]:
    """Through `train`, there and back, since an override of it may do more than set a flag."""
    flags = {module: module.training for module in model.modules()}
    try:
        model.eval()
        yield
    finally:
        for module, flag in flags.items():  # parents come first, and switch their children too
            module.train(flag)
