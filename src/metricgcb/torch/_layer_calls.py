"""What each layer receives in one forward pass, and that layer as a map of one tensor."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from .._nested import leaves, mapped
from ..operators.autodiff._interface import imported

torch = imported("torch", "PyTorch")

_PLAIN = (type(None), bool, int, float, str, torch.Tensor, torch.dtype, torch.device)


class Unmeasurable(Exception):
    """Says why a layer cannot be treated as a map of one tensor."""


@dataclass
class Call:
    """A layer's first call. Positional arguments have numbers for keys."""

    arguments: dict[int | str, Any]
    output: Any = None
    repeats: int = 0


def record_calls(model: Any, inputs: dict[int | str, Any], layers: list[Any]) -> dict[Any, Call]:
    calls: dict[Any, Call] = {}

    def before(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if layer in calls:
            calls[layer].repeats += 1
        else:  # it or a later layer may work in place
            calls[layer] = Call(_cloned({**dict(enumerate(args)), **kwargs}))

    def after(layer: Any, _: Any, output: Any) -> None:
        if not calls[layer].repeats:
            calls[layer].output = _cloned(output)

    # Under any mode, attention leaves its fast path, on which layers pass nested tensors.
    with ExitStack() as hooks, torch.no_grad(), torch.overrides.BaseTorchFunctionMode():
        for layer in dict.fromkeys(layers):
            if isinstance(layer, torch.jit.ScriptModule):
                continue
            # The user's own hooks run again in each search, so they count as part of the layer.
            before_theirs = layer.register_forward_pre_hook(before, prepend=True, with_kwargs=True)
            hooks.enter_context(before_theirs)
            hooks.enter_context(layer.register_forward_hook(after))
        _call(model, _cloned(inputs))
    return calls


class LayerMap:
    """A layer as a map from its first floating-point batch to its first floating-point output.

    Every other argument is held as it was. An argument that *is* that batch, as the keys and values
    of self-attention are, varies with it.
    """

    def __init__(self, layer: Any, call: Call, count: int) -> None:
        self._layer, self._count, self._arguments = layer, count, call.arguments
        self.points = self._first_batch(list(call.arguments.values()), "input")
        self.images = self._first_batch(call.output, "output")
        held = [t for t in leaves(call.arguments, torch.Tensor) if not self._varies(t)]
        # Such as an attention mask. Each input then has a map of its own.
        self.differs_by_input = any(self._is_batch(t) and (t != t[:1]).any() for t in held)
        self._in_the_batch = False
        remarks = {
            "its other tensor arguments are held fixed": bool(held),
            "its first output is measured": len(leaves(call.output, torch.Tensor)) > 1,
            f"the first of its {call.repeats + 1} calls is measured": call.repeats > 0,
        }
        self.note = "; ".join(remark for remark, applies in remarks.items() if applies)
        self._choose_arguments(bool(held))

    def for_input(self, row: int) -> Callable[[Any], Any]:
        """The map on batches of any size, with the other arguments that this input had."""

        def in_the_batch(x: Any) -> Any:
            before, after = self.points[:row], self.points[row + 1 :]
            batches = (torch.cat([before, point[None], after]) for point in x)
            return torch.stack([self._image(batch, torch.clone)[row] for batch in batches])

        def f(x: Any) -> Any:
            def argument(tensor: Any) -> Any:
                one = tensor[row] if self._is_batch(tensor) else None
                return tensor.clone() if one is None else one.expand(len(x), *one.shape).clone()

            return self._image(x, argument)

        return in_the_batch if self._in_the_batch else f

    def _image(self, x: Any, held: Callable[[Any], Any]) -> Any:
        arguments = mapped(
            lambda t: x if self._varies(t) else held(t), self._arguments, torch.Tensor
        )
        return _float_batches(_call(self._layer, arguments))[0]

    def _choose_arguments(self, holds_tensors: bool) -> None:
        """The quickest way to call the layer that gives what it gave in the model.

        An object such as a cache of keys would grow with each call, so it is left out if it can
        be. A held tensor may count the inputs along any axis, as an LSTM's state does; each point
        then takes its input's place in the whole batch.
        """
        given = self._arguments
        without = {key: value if _is_plain(value) else None for key, value in given.items()}
        for self._in_the_batch in (False, True)[: 1 + holds_tensors]:
            for self._arguments in without, given:
                if (fault := self._fault()) is None:
                    self.differs_by_input |= self._in_the_batch
                    return
        raise Unmeasurable(fault)

    def _fault(self) -> str | None:
        """The map must give what the layer gave in the model, in a batch of another size."""
        last = self._count - 1
        try:
            with torch.no_grad(), torch.overrides.BaseTorchFunctionMode():
                again = self.for_input(last)(self.points[[last] * (self._count + 1)])
        except Exception as error:
            return f"called on its own with another batch size, it raised {error!r}"
        expected = self.images[last]
        rounding = torch.finfo(expected.dtype).eps ** 0.5 * float(expected.abs().max())
        if again.shape[1:] != expected.shape or not torch.allclose(again, expected, 0, rounding):
            return (
                "its output depends on earlier calls, or on other rows, as it does if the batch is "
                "not its first axis"
            )
        return None

    def _is_batch(self, tensor: Any) -> bool:
        return tensor.shape[:1] == (self._count,)

    def _varies(self, tensor: Any) -> bool:
        return tensor.dtype == self.points.dtype and torch.equal(tensor, self.points)

    def _first_batch(self, value: Any, role: str) -> Any:
        floats = _float_batches(value)
        if not floats:
            raise Unmeasurable(f"it has no floating-point {role}, as for tokens or labels")
        if not self._is_batch(floats[0]):
            raise Unmeasurable(
                f"its {role} has shape {tuple(floats[0].shape)}, whose first axis does not count "
                f"the {self._count} inputs"
            )
        if not torch.isfinite(floats[0]).all():
            raise Unmeasurable(f"its {role} holds NaN or infinity")
        return floats[0]


def _cloned(value: Any) -> Any:
    return mapped(torch.clone, value, torch.Tensor)


def _is_plain(value: Any) -> bool:
    return all(isinstance(leaf, _PLAIN) for leaf in leaves(value))


def _float_batches(value: Any) -> list[Any]:
    return [t for t in leaves(value, torch.Tensor) if t.is_floating_point() and t.ndim]


def _call(module: Any, arguments: dict[int | str, Any]) -> Any:
    args = [value for key, value in arguments.items() if isinstance(key, int)]
    return module(*args, **{key: value for key, value in arguments.items() if isinstance(key, str)})
