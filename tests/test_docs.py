"""The docstrings, the manual's code and the demos all run."""

import doctest
import inspect
import re
import runpy
import sys
from pathlib import Path

import control as ct
import numpy as np
import pytest

import robsparse as rs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = {name: getattr(rs, name) for name in rs.__all__}
CALLED = [name for name, item in PUBLIC.items() if inspect.isfunction(item)]
CALLED += ["Uncertainty", "PowerNetwork"]
PROVED = rs.SparseDesign | rs.TunedDesign | rs.Certificate


def code_in(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("name", CALLED)
def test_docstring_names_each_argument_and_its_example_runs(name):
    text = inspect.getdoc(PUBLIC[name])
    headings = re.findall(r"^([\w*, ]+)(?: : .*)?\n    ", text, re.MULTILINE)
    documented = set(re.findall(r"\w+", " ".join(headings)))
    assert set(inspect.signature(PUBLIC[name]).parameters) <= documented
    example = doctest.DocTestParser().get_doctest(text, {"ct": ct, "np": np, "rs": rs}, name, "", 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted > 0
    assert outcome.failed == 0


def test_the_interface_page_lists_everything_public():
    page = (ROOT / "docs" / "interface.md").read_text()
    assert [name for name in PUBLIC if f"`{name}" not in page] == []
    assert {name for name in vars(rs) if not name.startswith("_")} == set(PUBLIC)


@pytest.mark.parametrize("page", [page for page in PAGES if code_in(page)], ids=lambda p: p.name)
def test_the_manuals_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(code_in(page)), names)
    results = [v for v in names.values() if isinstance(v, PROVED)]
    assert results
    assert all(result.certified for result in results)


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\(([\w./-]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("demo", sorted({p.stem for p in ROOT.glob("demos/*.py")} - {"common"}))
def test_demo(demo, tmp_path, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "demos")
    serial = ["--jobs", "1"] if demo == "link_study" else []
    monkeypatch.setattr(sys, "argv", [demo, "--small", "--out", str(tmp_path), *serial])
    runpy.run_path(str(ROOT / "demos" / f"{demo}.py"), run_name="__main__")
    reports = [line for line in capsys.readouterr().out.splitlines() if line.startswith("saved ")]
    assert len(reports) == len(list(tmp_path.glob("*.png"))) > 1
