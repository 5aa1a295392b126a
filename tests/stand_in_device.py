"""A pretend accelerator.

Its tensors are on the CPU, but say otherwise and obey an accelerator's rules.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map


def is_there(x):
    return isinstance(x, torch.Tensor) and x.__dict__.get("there", False)


class StandIn(TorchFunctionMode):
    """Operations may not mix devices, except for scalars, and `mps` has no float64."""

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)

    def __enter__(self):
        super().__enter__()
        return self.device

    def _destination(self, name, args, kwargs):
        """Whether an explicit move or a factory puts its result there; None for other calls."""
        places = [x for x in (*args[1:], kwargs.get("device")) if isinstance(x, torch.device)]
        places += [
            torch.device(x)
            for x in (*(args[1:] if name == "to" else ()), kwargs.get("device"))
            if isinstance(x, str)
        ]
        if places or name == "cpu":
            return bool(places) and places[0].type == self.device.type
        if name == "to" and len(args) > 1 and isinstance(args[1], torch.Tensor):
            return is_there(args[1])
        return (
            is_there(args[0])
            if name.startswith("new_") or name in ("copy_", "expand_as", "view_as")
            else None
        )

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        attribute = getattr(getattr(function, "__self__", None), "__name__", "")
        if attribute == "device" and is_there(args[0]):
            return self.device
        if name == "__set__" and attribute == "data":
            args[0].there = is_there(args[1])
        if name in ("device", "_parse_to", "__set__", "_has_compatible_shallow_copy_type"):
            return function(*args, **kwargs)
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = self._destination(name, args, kwargs)
        if there is None:
            there = is_there(args[0]) if name.endswith("etitem__") else any(map(is_there, inputs))
            mixed = any(is_there(x) != there and x.ndim for x in inputs)
            if mixed and not (name.endswith("etitem__") and there):
                raise RuntimeError(f"{name} mixes devices")
            if there and name in ("numpy", "__array__"):
                raise TypeError("Copy the tensor to the CPU first")
        args, kwargs = tree_map(
            lambda x: (
                torch.device("cpu")
                if x is self.device or (isinstance(x, torch.device) and x.type == self.device.type)
                else x
            ),
            (args, kwargs),
        )
        result = function(*args, **kwargs)
        if any(result is x for x in inputs) and is_there(result) != there:
            result = result.clone()
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor):
                if there and self.device.type == "mps" and x.dtype == torch.float64:
                    raise TypeError("This device has no float64")
                x.there = there
        return result
