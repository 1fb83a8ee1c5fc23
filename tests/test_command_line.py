import subprocess
import sys
import warnings

import numpy as np
import pytest

from mess_jax import SamplingWarning
from mess_jax._cli.arguments import PROBLEMS, make_problem
from mess_jax._cli.main import main
from tests import harness

pytestmark = [pytest.mark.long, harness.short]

SHORT = ["--warmup", "5", "--chains", "2", "--thin", "2"]


def test_a_run_by_hand_prints_saves_plots_and_resumes(tmp_path, capsys):
    def run(steps, name, *flags):
        output = tmp_path / name
        assert main([*SHORT, "--steps", steps, "--output", str(output), *flags]) == 0
        return np.load(output)["samples"]

    flags = ["--checkpoint", str(tmp_path / "run")]
    run("8", "first.npz", *flags, "--plot", str(tmp_path / "run.png"))
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr().out
    for word in (
        "45 unknowns",
        "mean",
        "sd",
        "ess_bulk",
        "r_hat",
        "x[9]",
        "rounds per step",
    ):
        assert word in printed
    resumed = run("14", "second.npz", *flags)
    assert resumed.shape == (2, 7, 45)
    assert (resumed == run("14", "whole.npz")).all()


def test_the_main_job_runs_the_papers_kernel_and_shows_what_m_buys(tmp_path, capsys):
    files = ["--output", str(tmp_path / "draws"), "--checkpoint", str(tmp_path / "run")]
    with warnings.catch_warnings(action="error", category=SamplingWarning):
        assert main(files) == 0
    printed = capsys.readouterr()
    sentence = "elliptical slice sampling (M = 4) around the prior"
    assert sentence in " ".join(printed.out.split())
    assert "Elliptical slice sampling (M = 4)" in printed.err
    sizes, rounds, _, rounds_in_all, _ = np.loadtxt(
        printed.out.replace(",", "").splitlines()[-3:], unpack=True
    )
    assert list(sizes) == [1, 4, 16]
    assert np.all(np.diff([rounds, rounds_in_all]) < 0)

    draws = np.load(tmp_path / "draws")["samples"]
    roots = np.array([0.1764, 0.0888, 0.0448, 0.0238, 0.0509, 0.0211, 0.00176, 0.0166])
    squares = draws[..., [0, 1, 2, 3, 9, 10, 16, 17]] ** 2
    assert harness.mean_score(squares, roots**2, 0.02 * roots**2) < harness.LIMIT
    assert main([*files, "--draws", "10"]) == 0
    assert (np.load(tmp_path / "draws")["samples"] == draws[:, :10]).all()


def test_a_plan_of_ellipses_obeys_the_flags_beside_it(capsys):
    flags = ["--plan", "ellipses", "-M", "3", "--thin", "2", "--steps", "100"]
    assert main(["logistic-regression", *flags]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "Plan: thin=2" in printed
    assert "4 x 50 draws were made by elliptical slice sampling (M = 3)" in printed


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_is_ready_to_sample(name):
    problem = make_problem(name, None, None)
    assert np.isfinite(problem.loglikelihood(problem.prior.mean))


def test_the_users_own_data(tmp_path, capsys):
    path = tmp_path / "data.npz"
    np.savez(path, design=np.eye(3), labels=[True, False, True], scale=2)
    assert (
        main(["logistic-regression", "--data", str(path), "--steps", "4", *SHORT]) == 0
    )
    assert "3 unknowns" in capsys.readouterr().out
    assert main(["gp-regression", "--data", str(path)]) == 2
    assert "inputs, targets" in capsys.readouterr().err
    path.write_text("1,2,3")
    assert main(["gp-regression", "--data", str(path)]) == 2
    assert "numpy.savez" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["-M", "0"], "at least 1"),
        (["--steps", "0"], "--steps"),
        (["-d", "3"], "at least 7"),
        (["blind-deconvolution", "-d", "5"], "fixed"),
        (["--plot", "picture.docx"], ".png"),
        (["--steps", "10", "--draws", "5"], "one of --steps and --draws"),
        (["--steps", "10", "--plan", "auto"], "Expected --thin"),
        (["--transition", "uniform", "--solver", "exact"], "`solver` has no effect"),
    ],
)
def test_bad_flags_get_one_line(flags, message, capsys):
    assert main(flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_help():
    command = [sys.executable, "-m", "mess_jax", "--help"]
    assert "--num-proposals" in subprocess.check_output(command, text=True)


def test_with_no_tuning_flag_the_run_is_planned(tmp_path, capsys):
    flags = ["logistic-regression", "--checkpoint", str(tmp_path)]
    for draws in ("1000", "1200"):
        assert main([*flags, "--draws", draws]) == 0
    printed = capsys.readouterr()
    assert "Chose prior ellipses" in printed.out
    assert "4 x 1,200 draws" in printed.out
    assert "Warning" not in printed.err


def test_the_command_of_an_unplanned_checkpoint_still_resumes_it(tmp_path, capsys):
    flags = ["logistic-regression", "--checkpoint", str(tmp_path)]
    assert main([*flags, "--steps", "100"]) == 0
    assert main(flags) == 0
    assert "4 x 4,000 draws" in capsys.readouterr().out


@pytest.mark.parametrize("flags", [[], ["--max-evaluations", "100000"]])
def test_ctrl_c_gives_the_shells_status_for_it(flags, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("mess_jax._running.progress.Progress.restart_clock", interrupt)
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):
        assert main([*SHORT, "--steps", "8", *flags]) == 130
