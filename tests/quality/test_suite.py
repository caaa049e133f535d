"""The rate search, stale rows and sealed tasks, with a formula in place of training."""

import math

import jax.numpy as jnp
import pytest

import optax_leashed as ol
from benchmarks.quality import run as running
from benchmarks.quality.entries import ENTRIES, YARDSTICK
from benchmarks.quality.fingerprint import fingerprint
from benchmarks.quality.recipe import Recipe
from benchmarks.quality.results import Losses, Results
from benchmarks.quality.run import run
from benchmarks.quality.suite import Suite
from benchmarks.quality.tasks import TASKS
from optax_leashed._heuristics import memory


@pytest.fixture
def suite(tmp_path):
    return Suite(TASKS, dict(ENTRIES), tmp_path / "results.csv", range(3), range(3))


@pytest.fixture
def train_by(monkeypatch):
    """Takes the validation loss, from rate and seed. The test loss prefers the reverse."""

    def install(validation):
        calls = []

        def train(task, trainer, rate, condition, seed):
            calls.append((rate, seed))
            loss = validation(rate, seed)
            return [Losses(1.0, loss, 1 / loss)] * len(trainer.scored)

        monkeypatch.setattr(running, "train", train)
        return calls

    return install


@pytest.mark.parametrize("best", [1.78e-6, 5.62e-3, 10.0])
def test_the_search_finds_the_best_rate_to_a_quarter_decade(suite, train_by, best):
    calls = train_by(lambda rate, seed: 1 + math.log(rate / best) ** 2)
    run(suite, "logistic", YARDSTICK)
    assert suite.best("logistic", YARDSTICK).rate == best
    calls.clear()
    run(suite, "logistic", YARDSTICK)
    assert not calls


def test_a_rate_that_only_the_first_seed_survives_is_not_chosen(suite, train_by):
    train_by(lambda rate, seed: math.inf if rate > (0.2 if seed == 0 else 0.02) else 1 / rate)
    run(suite, "logistic", YARDSTICK)
    assert suite.best("logistic", YARDSTICK).rate == 0.0178


def test_a_search_that_was_cut_short_gives_no_yardstick(suite, train_by):
    train_by(lambda rate, seed: 1 + math.log(rate / 0.01) ** 2)
    run(suite, "logistic", YARDSTICK)
    suite.results.keep(lambda setting: setting.rate != 0.0178)
    assert suite.best("logistic", YARDSTICK) is None


def test_a_search_with_no_end_says_so(suite, train_by):
    train_by(lambda rate, seed: rate)
    with pytest.raises(ValueError, match="no best rate on logistic"):
        run(suite, "logistic", YARDSTICK)


def test_a_row_from_other_code_is_not_read_and_is_rerun(suite, train_by):
    calls = train_by(lambda rate, seed: 1.0)
    run(suite, "logistic", "leashed_adam")
    first, entry = suite.best("logistic", "leashed_adam"), suite.entries["leashed_adam"]

    suite.entries["leashed_adam"] = entry._replace(forms=ENTRIES["k x 3"].forms)
    assert suite.is_stale(first)
    assert suite.best("logistic", "leashed_adam") is None
    run(suite, "logistic", "leashed_adam")
    assert len(calls) == 6

    suite.entries["leashed_adam"] = entry
    assert suite.best("logistic", "leashed_adam") == first


def test_a_fingerprint_follows_what_that_optimizer_computes(monkeypatch):
    def fingerprints(dtype=jnp.float32):
        factories = (ol.leashed_adam, ol.leashed)
        return [fingerprint(Recipe(lambda *_, f=f: f()), 0.0, dtype) for f in factories]

    before = fingerprints()
    assert fingerprints() == before
    assert not set(fingerprints(jnp.bfloat16)) & set(before)
    monkeypatch.setattr(memory, "_URGENCY", 299.0)
    tuned, proven = fingerprints()
    assert tuned != before[0]
    assert proven == before[1]


def test_only_peers_and_frozen_defaults_run_on_a_task_set_aside(suite, train_by):
    calls = train_by(lambda rate, seed: 1.0)
    with pytest.raises(ValueError, match="vit is set aside"):
        run(suite, "vit", "k x 3")
    assert not calls
    run(suite, "vit", "COCOB")
    run(suite, "vit", "leashed_adam")
    assert suite.best("vit", "COCOB") and suite.best("vit", "leashed_adam")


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
