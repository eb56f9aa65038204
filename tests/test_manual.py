"""Run every example in the README, the docs and the notebooks."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import jtri_manopt as jt
from jtri_manopt.__main__ import main
from jtri_manopt.solve import _registry

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    pattern = r"^```(python|sh)\n(.*?)^```"
    return re.findall(pattern, page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    known = set(_registry._FACTORIES)
    yield
    plt.close("all")
    for name in set(_registry._FACTORIES) - known:
        del _registry._FACTORIES[name]


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, scratch, capsys):
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.splitlines():
            # The commands that build an environment are run by .ci/run.
            if not line.startswith("python3 -m venv"):
                words = shlex.split(line)
                assert words[:3] == ["python", "-m", "jtri_manopt"]
                assert main(words[3:]) == 0
    assert capsys.readouterr().out


CALLS = {
    f"{module.__name__}.{name}": each
    for module in (jt, jt.certificates, jt.tensor, jt.batch, jt.plot)
    for name in module.__all__
    if inspect.isfunction(each := getattr(module, name))
    or (inspect.isclass(each) and any("__call__" in vars(c) for c in each.__mro__))
    or "Examples\n" in (each.__doc__ or "")
}


@pytest.mark.parametrize("name", CALLS)
def test_each_function_and_certificate_has_examples_that_run(name, scratch):
    assert "See Also\n" in CALLS[name].__doc__
    tests = doctest.DocTestFinder(recurse=False).find(CALLS[name], globs={})
    failed, attempted = doctest.DocTestRunner().run(*tests)
    assert (failed, attempted > 0) == (0, True)


def test_the_reference_has_a_page_for_each_name():
    listed = "".join(p.read_text("utf-8") for p in ROOT.glob("docs/reference/*.rst"))
    for module in (jt, jt.certificates, jt.tensor, jt.batch, jt.plot):
        names = {name for name in module.__all__ if callable(getattr(module, name))}
        assert names - set(re.findall(r"^   (\w+)$", listed, re.M)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
@pytest.mark.slow
def test_notebook_runs_and_is_stored_with_its_pictures(path, monkeypatch):
    def pictures(notebook):
        outputs = [o for cell in notebook.cells for o in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert pictures(NotebookClient(notebook, timeout=300).execute()) == stored > 0
