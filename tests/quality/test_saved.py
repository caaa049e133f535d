"""The saved results are whole, come from today's code, and are what the docs show."""

import re

import jax
import optax
import pytest

from benchmarks import large
from benchmarks.quality.comparison import Comparison
from benchmarks.quality.entries import STUDIED, quality_suite
from benchmarks.quality.tables import all_tables
from benchmarks.quality.tasks import TASKS
from benchmarks.report import DOCS

PAGES = "".join(page.read_text() for page in [*DOCS.glob("*.md"), DOCS.parent / "README.md"])
same_versions = pytest.mark.skipif(
    f"jax {jax.__version__} and optax {optax.__version__}" not in PAGES.replace("\n", " "),
    reason="other versions lower to other programs, so every row of ours is stale",
)


def assert_published(name, text):
    blocks = re.findall(rf"<!-- {name} -->\n\n(.*?)\n<!-- end -->", PAGES, re.DOTALL)
    assert set(blocks) == {text}, f"{name} is not what today's code gives: run the benchmark"


@same_versions
def test_quality():
    suite = quality_suite()
    runs = Comparison(suite)
    for name, entry in suite.entries.items():
        tasks = [task for task in TASKS if suite.runs_on(task, name)]
        assert runs.finished([name], tasks) == [name], "run `make bench`"
        assert runs.finished([name], STUDIED, *entry.conditions) == [name], "run `make bench`"
    for name, text in all_tables(runs).items():
        assert_published(name, text)


@same_versions
def test_the_larger_run():
    suite = large.large_suite()
    assert all(suite.best(large.NAME, name) for name in suite.entries), "run `make bench-large`"
    assert_published("quality-large", large.summary(suite))


def test_no_variant_has_run_on_a_task_set_aside():
    suite = quality_suite()
    assert sum(task.set_aside for task in TASKS.values()) >= (len(TASKS) - len(STUDIED)) / 3
    assert not [
        s for s in suite.results.runs if s.optimizer in suite.entries and suite.is_sealed(*s[:2])
    ]
