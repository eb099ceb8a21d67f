"""Write docs/reference.md from the docstrings of the public names."""

import inspect
import re
from pathlib import Path
from typing import Any

import planners
import tsa_gym

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
_HEAD = """# Reference

Every public name of the two packages. `python scripts/write_reference.py` writes this page from
the docstrings, which `help()` shows too. The keywords of each registered environment are in the
[gallery](gallery.md), and `tsa-gym --help` describes the command."""


def signature(name: str, function: Any) -> str:
    """The call, without annotations, wrapped to the page's width."""
    plain = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    lines = [name]
    for word in re.split(
        r"(?<=,) ", re.sub(r"<\w+\.\w+: ('\w+')>", r"\1", str(inspect.Signature(plain)))
    ):
        if len(lines[-1] + word) > 96:
            lines.append("   ")
        lines[-1] += word if lines[-1] == name else f" {word}"
    return "\n".join(["```text", *lines, "```"])


def is_ours(cls: type) -> bool:
    """Whether this library defines the class."""
    return cls.__module__.partition(".")[0] in ("planners", "tsa_gym")


def documented_members(cls: type) -> dict[str, Any]:
    """Its public methods and properties that have a docstring, but for those of a public base."""
    public = planners.__all__ + tsa_gym.__all__
    owners = [c for c in cls.__mro__ if is_ours(c) and (c is cls or c.__name__ not in public)]
    found = {name: getattr(cls, name) for owner in owners for name in vars(owner) if name[0] != "_"}
    return {
        name: member
        for name, member in found.items()
        if (inspect.isroutine(member) or isinstance(member, property)) and member.__doc__
    }


def entry(name: str, thing: Any, seen: dict[str, str]) -> list[str]:
    """The paragraphs on one public name. `seen` says where each long docstring first stood."""
    parts = [f"### {name}"]
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        parts.append(signature(name, thing))
    parts.append(inspect.cleandoc(thing.__doc__))
    members = documented_members(thing) if inspect.isclass(thing) else {}
    brief = []
    for label, member in members.items():
        text, called = inspect.cleandoc(member.__doc__), callable(member)
        if "\n" in text and seen.setdefault(text, name) != name:
            text = f"as in `{seen[text]}`."
        if "\n" in text:
            parts += [f"#### {name}.{label}", *([signature(label, member)] if called else []), text]
        else:
            call = " ".join(signature(label, member).split()[1:-1]) if called else label
            brief.append(f"- `{call}`: {text}")
    if brief:
        parts.insert(3, "\n".join(brief))
    return parts


def page() -> str:
    """The whole page."""
    parts, seen = [_HEAD], dict[str, str]()
    for package in tsa_gym, planners:
        parts.append(f"## {package.__name__}")
        for name in package.__all__:
            parts += entry(name, getattr(package, name), seen)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
