"""Describe what programs may rely on. Run this file to add new names to the pinned record."""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path
from unittest import mock

import gymnasium as gym

import planners
import tsa_gym
from planners.cli.main import main
from tsa_gym.registration import equation_function

RECORD = Path(__file__).parents[1] / "public-interface.json"


def parameters(function):
    """Each parameter's position (None if it is keyword-only) and default (None if required)."""
    found = {}
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind is p.VAR_KEYWORD:
            found["**"] = [None, ""]
        elif p.kind is not p.VAR_POSITIONAL:
            default = None if p.default is p.empty else repr(p.default).partition(" at 0x")[0]
            found[p.name] = [None if p.kind is p.KEYWORD_ONLY else position, default]
    return found


def members(label, cls):
    ours = [c for c in cls.__mro__ if c.__module__.partition(".")[0] in ("planners", "tsa_gym")]
    found = {f"{label} is {base.__name__}": {} for base in cls.__mro__ if _is_public(base)}
    names = {name for c in ours for name in vars(c) if name == "__init__" or name[0] != "_"}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls) if field.name[0] != "_"}
    names |= {name for name in vars(gym.Env) if name[0] != "_" and issubclass(cls, gym.Env)}
    for name in names:
        member = getattr(cls, name, None)
        called = inspect.isfunction(member) or inspect.ismethod(member)
        found[f"{label}.{name}"] = parameters(member) if called else {}
    return found


def _is_public(cls):
    return cls.__module__ == "builtins" or cls.__name__ in planners.__all__ + tsa_gym.__all__


def flags():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        try:
            main(["list"])
        except SystemExit:
            parser = parse.call_args.args[0]
    found = {}
    for name, command in {"": parser, **parser._actions[-1].choices}.items():
        entry = found[f"tsa-gym {name}".strip()] = {}
        for action in command._actions:
            place = None if action.option_strings else sum(p is not None for p, _ in entry.values())
            for flag in action.option_strings or [f"argument {place}"]:
                entry[flag] = [place, None if action.required else str(action.default)]
    return found


def describe():
    """{name: {parameter: [position, default]}} of the packages, the ids and the command."""
    found = flags()
    for package in tsa_gym, planners:
        for name in package.__all__:
            label, thing = f"{package.__name__}.{name}", getattr(package, name)
            found |= members(label, thing) if inspect.isclass(thing) else {label: parameters(thing)}
    for name, spec in gym.registry.items():
        if spec.namespace == "tsa_gym":
            found[name] = parameters(equation_function(spec.kwargs["equation"]))
    return found


def breaks(pinned, now):
    """Each way in which a program written against `pinned` could fail with `now`."""
    found = [f"{name} is gone" for name in pinned if name not in now]
    for name in pinned.keys() & now.keys():
        for parameter, (position, default) in pinned[name].items():
            if parameter not in now[name]:
                found.append(f"{name} has lost {parameter}")
            elif position not in (None, now[name][parameter][0]):
                found.append(f"{name} has moved {parameter}")
            elif default not in (None, now[name][parameter][1]):
                found.append(f"{name} has another default for {parameter}")
        for parameter, (_, default) in now[name].items():
            if default is None and parameter not in pinned[name]:
                found.append(f"{name} now requires {parameter}")
    return found


if __name__ == "__main__":
    now = describe()
    if RECORD.exists() and (broken := breaks(json.loads(RECORD.read_text("utf-8")), now)):
        raise SystemExit("\n".join(broken))
    lines = [f"{json.dumps(name)}: {json.dumps(now[name])}" for name in sorted(now)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
