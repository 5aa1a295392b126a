"""The public interface as plain data.

`python tests/compat/interface.py` prints it, to pin a release.
"""

import argparse
import inspect
import json
from importlib import import_module

import torchbridge as tb

# Classes that the manual names by their module's path. Users do not call their constructors.
BASES = (
    "systems.sde.LinearSDE",
    "bridges.conditioned.Conditioned",
    "solvers.model.Model",
    "solvers.laws.law.Law",
    "diffusion.sde.CarryingSDE",
)
# Of a law's members, the manual describes only these.
DESCRIBED = {"solvers.laws.law.Law": ["control", "facts", "land", "start"]}
# `sample` has one parser for calls that ask for times, and one for the others. The flags of `fit`
# are the keys of a resolved config.
COMMANDS = ("demo", "interpolate", "evaluate", "sample", "sample without times", "translate")


def commands(pinned):
    """The commands whose flags a release's record holds."""
    return [command for command in COMMANDS if f"torchbridge {command}" in pinned]


def find(name):
    """An object by its dotted name below the package."""
    if name in BASES:
        module, _, last = name.rpartition(".")
        return getattr(import_module(f"torchbridge.{module}"), last)
    owner, _, last = name.rpartition(".")
    return getattr(find(owner) if owner else tb, last)


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    """The public methods and properties that this library gives a class, but Lightning's hooks."""
    from lightning.pytorch import Callback, LightningDataModule, LightningModule

    hooks = {*dir(Callback), *dir(LightningDataModule), *dir(LightningModule)} - {
        "load_from_checkpoint"
    }
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchbridge")]
    return sorted({name for base in own for name in vars(base) if name[0] != "_"} - hooks)


def signatures():
    names, found = [*tb.__all__, *BASES], {}
    for name in names:
        value = find(name)
        if inspect.ismodule(value):
            names += [f"{name}.{member}" for member in value.__all__]
        elif inspect.isclass(value):
            names += [f"{name}.{member}" for member in DESCRIBED.get(name) or members(value)]
        described = callable(value) and not (
            inspect.isclass(value) and issubclass(value, Exception)
        )
        found[name] = parameters(value) if described and name not in BASES else None
    return found


def flags(command):
    parser = argparse.ArgumentParser()
    if command == "sample without times":
        import_module("torchbridge.cli.sample").configure(parser, False)
    else:
        import_module(f"torchbridge.cli.{command}").configure(parser)
    return {
        flag: {
            "nargs": a.nargs,
            "required": a.required,
            "default": a.default,
            "choices": list(a.choices or ()),
        }
        for a in parser._actions
        for flag in a.option_strings or [a.dest]
    }


if __name__ == "__main__":
    pinned = signatures() | {f"torchbridge {command}": flags(command) for command in COMMANDS}
    print(
        "{\n"
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in pinned.items())
        + "\n}"
    )
