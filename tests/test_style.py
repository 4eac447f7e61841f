"""A reader of the source is told what each class holds, and where to start in each package."""

import ast
import re
from pathlib import Path

import pytest

import robsparse

ROOT = Path(robsparse.__file__).parent
# The top package's docstring is the user's help, which names functions rather than private files.
PACKAGES = sorted(path.parent for path in ROOT.glob("*/**/__init__.py"))


def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def test_every_class_has_a_docstring():
    classes = [
        (f"{path.relative_to(ROOT)}: {node.name}", ast.get_docstring(node))
        for path in sorted(ROOT.rglob("*.py"))
        for node in ast.walk(parsed(path))
        if isinstance(node, ast.ClassDef)
    ]
    assert classes
    assert [name for name, docstring in classes if not docstring] == []


@pytest.mark.parametrize("package", PACKAGES, ids=lambda path: path.relative_to(ROOT).as_posix())
def test_every_package_names_a_file_to_start_with(package):
    docstring = ast.get_docstring(parsed(package / "__init__.py")) or ""
    start = re.search(r"Start\s+with\s+`([\w/]+\.py)`", docstring)
    assert start, "end the docstring with: Start with `name.py`."
    assert (package / start[1]).is_file()


def test_the_top_package_names_a_function_to_start_with():
    start = re.search(r"Start\s+with\s+`(\w+)`", robsparse.__doc__)
    assert start
    assert start[1] in robsparse.__all__
