"""The rate search, saved rows and sealed tasks, with a formula in place of training."""

import math
from importlib.metadata import version

import pytest

import optax_leashed as ol
from benchmarks.quality import suite as suite_module
from benchmarks.quality.entries import ENTRIES, ours, quality_suite
from benchmarks.quality.results import Results, Run
from benchmarks.quality.suite import START, YARDSTICK, NotRunError
from benchmarks.quality.tables import all_tables
from benchmarks.quality.tasks import PRETRAINED, SET_ASIDE
from benchmarks.quality.trial import trial_suite, validation_table


@pytest.fixture
def suite(tmp_path):
    suite = quality_suite(tmp_path / "results.csv")
    suite.may_train = True
    return suite


@pytest.fixture
def train_by(monkeypatch):
    """Takes the validation loss, from rate and seed. The test loss prefers the reverse."""

    def install(validation):
        calls = []

        def train(task, forms, form, rate, seed, is_spiked, master_copy):
            calls.append((rate, seed))
            loss = validation(rate, seed)
            return {form: Run(loss, 1 / loss)}

        monkeypatch.setattr(suite_module, "train", train)
        return calls

    return install


@pytest.mark.parametrize("best", [1.78e-6, 5.62e-3, 10.0])
def test_the_search_finds_the_best_rate_to_a_quarter_decade_and_saves_it(suite, train_by, best):
    train_by(lambda rate, seed: 1 + math.log(rate / best) ** 2)
    assert suite.best("logistic", YARDSTICK).rate == best
    assert quality_suite(suite.file).best("logistic", YARDSTICK).rate == best


def test_a_rate_that_only_the_first_seed_survives_is_not_chosen(suite, train_by):
    train_by(lambda rate, seed: math.inf if rate > (0.2 if seed == 0 else 0.02) else 1 / rate)
    assert suite.best("logistic", YARDSTICK).rate == 0.0178


def test_a_search_that_was_cut_short_gives_no_yardstick_until_it_resumes(suite, train_by):
    calls = train_by(lambda rate, seed: 1 + math.log(rate / 0.01) ** 2)
    suite.complete("logistic", YARDSTICK)
    suite.results.keep(lambda setting: setting.rate != 0.0178)
    with pytest.raises(NotRunError, match="tuned Adam has not run on logistic"):
        quality_suite(suite.file).best("logistic", YARDSTICK)
    calls.clear()
    suite.complete("logistic", YARDSTICK)
    assert calls == [(0.0178, seed) for seed in range(3)]


def test_a_search_with_no_end_says_so(suite, train_by):
    train_by(lambda rate, seed: rate)
    with pytest.raises(ValueError, match="no best rate on logistic"):
        suite.best("logistic", YARDSTICK)


def test_a_row_names_the_code_that_made_it(suite, train_by):
    train_by(lambda rate, seed: 1.0)
    for name in ("leashed_adam", "COCOB"):
        suite.complete("logistic", name)
    made = {s.optimizer: run.version for (s, _), run in Results(suite.file).runs.items()}
    assert made["leashed_adam"].startswith(version("optax-leashed"))
    assert made["COCOB"] == f"optax {version('optax')} on jax {version('jax')}"


def test_only_an_unsealed_optimizer_runs_on_a_task_set_aside(suite, train_by):
    calls = train_by(lambda rate, seed: 1.0)
    assert len(SET_ASIDE) >= 8 and len(SET_ASIDE.keys() & PRETRAINED) >= 2
    suite.entries = ENTRIES | {"an idea": ours(ol.leashed_adam)}
    for task in SET_ASIDE:
        with pytest.raises(NotRunError):
            suite.complete(task, "an idea")
    assert not calls
    suite.complete("letters", "leashed_adam")
    assert calls


def test_the_tables_show_the_harm_that_a_ratio_hides(suite, train_by, tmp_path):
    # Test losses: the start has 1, a tuned rate 0.8, and every other optimizer 1.2.
    train_by(lambda rate, seed: 1.0)
    for task in PRETRAINED:
        suite.complete(task, START)
    train_by(lambda rate, seed: 1 / 1.2 if rate == 1 else 1.25)
    tables = all_tables(suite)
    assert "| pythia | 1.25 | 1.50; -100% |" in tables["pretrained"]
    assert "| 8 of 8 |" in tables["headline"]
    assert "| letters | 0.8000 (1.00) | 1.200 (1.50) |" in tables["set-aside"]

    tried = trial_suite(tmp_path / "trial.csv", seeds=1)
    tried.may_train = True
    train_by(lambda rate, seed: 1.5)
    assert "| 1.200, 200% of its gain |" in validation_table(tried, suite, ["pythia"], ["Prodigy"])


def test_a_file_that_holds_something_else_is_refused_and_left_alone(tmp_path):
    file = tmp_path / "notes.csv"
    file.write_text("a,b\n")
    with pytest.raises(ValueError, match="is not a results file"):
        Results(file)
    assert file.read_text() == "a,b\n"


def test_a_broken_line_is_named(suite):
    suite.results.file.write_text(suite.file.read_text() + "logistic,COCOB,cos\n")
    with pytest.raises(ValueError, match="Line 2 of"):
        Results(suite.file)
