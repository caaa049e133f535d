"""Smoke tests of the benchmarks. Nothing here is timed."""

import subprocess
import sys

import jax.numpy as jnp
import optax

import optax_leashed as ol
from benchmarks import compiler, hostile, long_run, regret, speed
from benchmarks.quality.entries import ENTRIES, YARDSTICK
from benchmarks.quality.results import DEFAULT_FILE, SEEDS, Results
from benchmarks.quality.tables import MAIN, Report
from benchmarks.quality.tasks import TASKS
from benchmarks.report import DOCS


def test_quality_runs_and_resumes(tmp_path):
    file = tmp_path / "results.csv"
    command = [sys.executable, "-m", "benchmarks.quality", "--file", file, "--seeds", "1"]
    command += ["--tasks", "least-squares", "--optimizers", YARDSTICK, "leashed_adam"]
    subprocess.run(command, cwd=DOCS.parent, check=True)
    whole = file.read_text()
    file.write_text("".join(whole.splitlines(keepends=True)[:-2]))
    subprocess.run(command, cwd=DOCS.parent, check=True)
    assert file.read_text() == whole
    assert 0.9 < Report(Results(file)).means("leashed_adam")[0] < 1.1


def test_the_saved_results_are_whole_and_are_what_the_readme_shows():
    results = Results(DEFAULT_FILE)
    report = Report(results)
    assert report.tasks == list(TASKS)
    assert report.finished(ENTRIES) == list(ENTRIES)
    assert all(sorted(seeds) == list(SEEDS) for seeds in results.runs.values())
    for task in TASKS:
        best = results.best(task, YARDSTICK)
        rates = [setting.rate for setting in results.runs if setting[:3] == best[:3]]
        assert len(rates) >= 7
        assert min(rates) < best.rate < max(rates)
    assert report.summary(MAIN) in (DOCS.parent / "README.md").read_text()


def test_speed():
    facts = speed.measure(speed.Case([(100, 10)] * 2, seeds=2), ["leashed"], rounds=1)
    assert (round(facts["leashed"]["state"]), round(facts["Adam"]["state"])) == (1, 2)
    assert "| leashed |" in speed.case_table(facts)


def test_the_plain_code_stands_in_for_a_piece_of_the_compilers():
    _, _, temporary = compiler.compare("shrunk_sum", speed.Case([(300, 300)] * 4), rounds=1)
    assert float(temporary) > 0.5


def test_regret(tmp_path):
    docs = tmp_path / "docs"
    docs.mkdir()
    (docs / "page.md").write_text("<!-- regret-k -->\nstale\n<!-- end -->\n")
    regret.main(2_000, docs)
    assert "| 100 | 6 | 27 | over 2,000 |" in (docs / "page.md").read_text()
    assert len(list(docs.glob("plots/*.png"))) == 2


def test_reliability():
    outcomes = [
        hostile.outcome(tx, hostile.CASES["one NaN"]) for tx in (ol.leashed(), optax.sgd(0.1))
    ]
    assert outcomes == ["ok", "NaN"]
    assert float(long_run.long_run(ol.leashed_adam(), jnp.float32, 2, 5_000)[0]) < 0.1
