"""The code in the docs, the notebooks and the paper's experiments all run."""

import doctest
import inspect
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path

import nbclient
import nbformat
import pytest

import mess_jax
from benchmarks import report
from benchmarks.accelerator.results import Results
from benchmarks.headline import table as headline
from benchmarks.inverse import __main__ as inverse
from benchmarks.paper.__main__ import PARTS
from benchmarks.real import table as real
from benchmarks.workers import tables as workers
from mess_jax._cli.main import main
from tests import harness

ROOT = Path(__file__).parents[1]
SHOW_A_WARNING = ("reference",)
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
PUBLIC = {
    name: getattr(module, name)
    for module in (mess_jax, mess_jax.priors, mess_jax.likelihoods, mess_jax.problems)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}
PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]


def name(path):
    return path.name


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    assert ("SamplingWarning" in text) == (path.stem in SHOW_A_WARNING)
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_only_a_tutorial_is_stored_with_outputs_and_those_are_small(path):
    text = path.read_text("utf-8")
    is_tutorial = f"notebooks/{path.name}" in (ROOT / "README.md").read_text("utf-8")
    assert ("image/png" in text) == is_tutorial
    assert len(text) < 500_000
    assert '"stderr"' not in text  # a warning would name a local file


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_page_has_examples_that_give_no_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    for flags in re.findall("python -m mess_jax([^#\n]*)", "".join(blocks(page, "sh"))):
        # The commands are cut short, to try their flags.
        with warnings.catch_warnings(
            action="ignore", category=mess_jax.SamplingWarning
        ):
            assert main([*shlex.split(flags), "--max-evaluations", "2000"]) == 0


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


def test_every_public_name_has_its_parameters_and_an_example():
    for name, member in PUBLIC.items():
        text = inspect.getdoc(member)
        assert ">>>" in text, name
        if not inspect.isclass(member):
            assert "Returns\n" in text, name
            listed = re.findall(r"\w+", text.partition("Parameters\n")[2])
            assert set(inspect.signature(member).parameters) <= {*listed, "unknown"}


@pytest.mark.long
def test_the_examples_in_the_docstrings_run():
    names, runner = {}, doctest.DocTestRunner()
    exec(*blocks(ROOT / "docs/api.md", "python"), names)
    for name, member in PUBLIC.items():
        text = inspect.getdoc(member)
        test = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
        assert runner.run(test).failed == 0


@pytest.mark.slow
@harness.short
@pytest.mark.parametrize("part", PARTS)
def test_an_experiment_runs_in_quick_mode(part, capsys, monkeypatch):
    before = (ROOT / "docs/paper.md").read_bytes()
    monkeypatch.setattr(sys, "argv", ["benchmarks.paper", "--quick", "--only", part])
    report.main("", "paper.md", PARTS)
    expected = "solute-pairs.png" if part == "pairs" else "| --- |"
    assert expected in capsys.readouterr().out
    assert (ROOT / "docs/paper.md").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "part", "row"),
    [
        (headline.PARTS, "headline", "Logistic regression"),
        (real.PARTS, "numpyro", "Catches"),
        (inverse.PARTS, "aquifer", "8 x 8"),
        (inverse.PARTS, "deblurring", "24 x 24"),
        (workers.PARTS, "scaling", "One chain, M = workers"),
    ],
)
def test_a_race_runs_in_quick_mode(parts, part, row, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--quick", "--only", part])
    report.main("", "benchmarks.md", parts)
    assert re.search(rf"\| {row} \| [\d.,]+ \|", capsys.readouterr().out)


@pytest.mark.slow
def test_the_accelerators_benchmark_runs_in_quick_mode(tmp_path):
    command = [sys.executable, "-m", "benchmarks.accelerator", "--quick"]
    assert subprocess.run([*command, "--output", tmp_path], cwd=ROOT).returncode == 0
    text = (tmp_path / "results.md").read_text("utf-8")
    assert (text.count("| yes |"), text.count("\n## ")) == (3, 5)
    assert (tmp_path / "proposals.png").exists()


def test_that_benchmark_goes_on_after_a_row_or_a_part_fails(tmp_path):
    results = Results(tmp_path, is_quick=True)
    results.row(["first"], lambda: [1 / 0])
    results.row(["second"], lambda: [2])
    text = (tmp_path / "results.md").read_text("utf-8")
    assert text == "| first | failed: ZeroDivisionError |\n| second | 2 |\n"
    command = [sys.executable, "-m", "benchmarks.accelerator", "--seconds", "0"]
    assert subprocess.run([*command, "--output", tmp_path], cwd=ROOT).returncode == 1
    assert (tmp_path / "results.md").read_text("utf-8").count("ran out of time") == 4
