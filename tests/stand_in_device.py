"""A pretend accelerator.

Its tensors are on the CPU, but say otherwise and obey an accelerator's rules. It has generators of
its own, and a Trainer takes it for the real thing.
"""

from contextlib import ExitStack
from unittest.mock import patch

import torch
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

from torchbridge import _random

CPU = torch.device("cpu")
# These only ask about a tensor or a device, or rebind a tensor.
UNCHECKED = ("device", "_parse_to", "__set__", "_has_compatible_shallow_copy_type", "backward")
DRAWS = ("rand", "randn", "randint", "randperm", "multinomial", "normal_", "uniform_", "dropout")


def is_there(x):
    """The mark is on the memory, so that views and parameters share it."""
    with torch._C.DisableTorchFunction():
        return isinstance(x, torch.Tensor) and getattr(x.untyped_storage(), "there", False)


class DeviceGenerator(torch.Generator):
    """Says that it is on a device."""

    device = None


class StandIn(TorchFunctionMode):
    """Operations may not mix devices, except for the CPU's scalars and indices.

    A generator draws only on its own device, and `mps` has no float64. `draws` lists the size of
    each random draw, and whether it was made on the device.
    """

    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)
        self.generator = self._generator(self.device)
        self.draws = []
        self._patches = ExitStack()

    def _generator(self, device=CPU):
        if torch.device(device) == CPU:
            return torch.Generator()
        generator = DeviceGenerator()
        generator.device = self.device
        return generator

    def __enter__(self):
        backend = getattr(torch, self.device.type)
        accelerator = CUDAAccelerator if self.device.type == "cuda" else MPSAccelerator
        for owner, name, replacement in (
            (_random, "Generator", self._generator),
            (torch.accelerator, "current_accelerator", self._current_accelerator),
            (backend, "manual_seed", self.generator.manual_seed),
            (backend, "get_rng_state", lambda device: self.generator.get_state()),
            (backend, "set_rng_state", lambda state, device: self.generator.set_state(state)),
            (accelerator, "is_available", staticmethod(lambda: True)),
            (accelerator, "parse_devices", staticmethod(lambda devices: [0])),
            (accelerator, "get_parallel_devices", staticmethod(lambda devices: [self.device])),
            (accelerator, "setup_device", lambda *_: None),
            (accelerator, "setup", lambda *_: None),
            (accelerator, "teardown", lambda *_: None),
        ):
            self._patches.enter_context(patch.object(owner, name, replacement))
        super().__enter__()
        return self.device

    def __exit__(self, *error):
        super().__exit__(*error)
        self._patches.close()

    def _current_accelerator(self, check_available=False):
        """torch checks that it is available before it asks for streams, of which there are none."""
        return None if check_available else self.device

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
        if name.startswith("new_") or name in ("copy_", "expand_as", "view_as", "__deepcopy__"):
            return is_there(args[0])
        return None

    def _common_place(self, name, args, inputs):
        """Whether an operation runs there."""
        indexes = name in ("__getitem__", "__setitem__")
        there = any(map(is_there, inputs))
        in_place = name.endswith("_") and not name.endswith("__")
        if there and (indexes or in_place) and torch.is_tensor(args[0]) and not is_there(args[0]):
            raise RuntimeError(f"{name} of a tensor on the CPU takes one from the device")
        operands = [args[0], *args[2:]] if indexes else inputs
        if any(torch.is_tensor(x) and x.ndim and is_there(x) != there for x in operands):
            raise RuntimeError(f"{name} mixes devices")
        if there and name in ("numpy", "__array__"):
            raise TypeError("Copy the tensor to the CPU first")
        return there

    def _drawn(self, function, args, kwargs, there):
        generator = kwargs.get("generator")
        if generator is not None and isinstance(generator, DeviceGenerator) != there:
            raise RuntimeError("The generator is on another device")
        if generator is not None or not there:
            return function(*args, **kwargs)
        state = torch.get_rng_state()
        torch.set_rng_state(self.generator.get_state())
        result = function(*args, **kwargs)
        self.generator.set_state(torch.get_rng_state())
        torch.set_rng_state(state)
        return result

    def _real(self, x):
        return CPU if isinstance(x, torch.device) and x.type == self.device.type else x

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        attribute = getattr(getattr(function, "__self__", None), "__name__", "")
        if attribute == "device" and is_there(args[0]):
            return self.device
        if name in UNCHECKED:
            return function(*args, **kwargs)
        inputs = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = self._destination(name, args, kwargs)
        if there is None:
            there = self._common_place(name, args, inputs)
        if name != "__deepcopy__":
            args, kwargs = tree_map(self._real, (args, kwargs))
        if name in DRAWS:
            result = self._drawn(function, args, kwargs, there)
            self.draws.append((result.numel(), there))
        else:
            result = function(*args, **kwargs)
        if any(result is x for x in inputs) and is_there(result) != there:
            result = result.clone()
        for x in filter(torch.is_tensor, tree_leaves(result)):
            if there and self.device.type == "mps" and x.dtype == torch.float64:
                raise TypeError("This device has no float64")
            x.untyped_storage().there = there
        return result
