"""The manual's examples run, and its links lead somewhere."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
import write_reference

import planners
import tsa_gym

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(examples(page)), "utf-8")
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.S)
    for link in re.findall(r"\]\((?!https?:)([^)]*)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_reference_is_up_to_date():
    current = write_reference.PAGE.read_text("utf-8") == write_reference.page()
    assert current, "Run python scripts/write_reference.py."


def called_by_users():
    """The public functions and constructors, but not of what is only ever returned or raised."""
    returned = {"Comparison", "Episode", "Estimate", "Tree"}
    for package in tsa_gym, planners:
        for name in sorted(set(package.__all__) - returned):
            thing = getattr(package, name)
            if not inspect.isclass(thing):
                yield thing
            elif not issubclass(thing, Exception):
                yield thing
                own = (getattr(thing, label) for label in vars(thing) if label[0] != "_")
                yield from filter(inspect.ismethod, own)


@pytest.mark.parametrize(
    "function", list(called_by_users()), ids=lambda function: function.__qualname__
)
def test_every_argument_is_documented(function):
    words = set(re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", function.__doc__))))
    parameters = inspect.signature(function).parameters.values()
    assert [p.name for p in parameters if p.kind is not p.VAR_KEYWORD and p.name not in words] == []
