"""The public names, signatures and flags, as plain data.

`python tests/surface.py` prints them. Do that only to pin a new release beside the old.
"""

import importlib
import inspect
import json
from importlib.metadata import entry_points
from unittest import mock

import click

MODULES = ("gvassm", "gvassm.linalg", "gvassm.models", "gvassm.diagnostics", "gvassm.plots")


def parameters(function):
    return [
        {"name": x.name, "kind": x.kind.name, "default": None if x.default is x.empty else repr(x.default)}
        for x in inspect.signature(function).parameters.values()
        if not x.name.startswith("_")
    ]


def members(cls):
    """What gvassm's own classes give `cls`. A property or a field has no parameters."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("gvassm")]
    names = {name for base in ours for name in (*vars(base), *vars(base).get("__annotations__", ()))}
    found = {}
    for name in sorted(name for name in names if name == "__init__" or not name.startswith("_")):
        member = getattr(cls, name, None)
        found[name] = parameters(member) if inspect.isroutine(member) else None
    return found


def python_names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(item) if inspect.isfunction(item) else None
            if inspect.isclass(item):
                found |= {f"{path}.{member}": x for member, x in members(item).items()}
    return found


def program():
    """The click group behind the installed command."""
    (script,) = entry_points(group="console_scripts", name="gvassm")
    groups = []
    with mock.patch.object(click.Group, "__call__", lambda group, **_: groups.append(group)):
        script.load()()
    return groups[0]


def flags(command=None, path="gvassm"):
    command = command or program()
    found = {path: {}}
    for x in command.params:
        # Some versions of click call an absent flag False, and others unset.
        default = x.default if isinstance(x.default, int | float | str) and x.default is not False else None
        about = {"required": x.required, "multiple": x.multiple, "default": default}
        about |= {"is_flag": getattr(x, "is_flag", False), "choices": list(getattr(x.type, "choices", ()))}
        found[path] |= dict.fromkeys(x.opts, about)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= flags(command.get_command(context, name), f"{path} {name}")
    return found


if __name__ == "__main__":
    lines = [f" {json.dumps(key)}: {json.dumps(x)}" for key, x in (python_names() | flags()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
