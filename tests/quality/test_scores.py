import math

import numpy as np
import pytest

from benchmarks.quality import scores, tables
from benchmarks.quality.scores import Match


def match(ratio, in_decades=False):
    yardstick = np.array([1.0, 2.0, 3.0])
    return Match("task", ratio * yardstick, yardstick, in_decades)


def test_seeds_are_averaged_and_tasks_multiplied():
    uneven = Match("task", np.array([1.0, 15.0]), np.array([1.0, 1.0]))
    assert scores.mean([uneven, match(0.5)]) == pytest.approx(2)
    assert scores.diverged([uneven, match(0.5)]) == 1


def test_in_decades_no_seed_swamps_the_rest():
    spread = Match("task", np.array([1e-6, 1e-2]), np.array([1e-7, 1e-5]), in_decades=True)
    assert spread.ratio == pytest.approx(100)


def test_the_record():
    ratios = [match(0.97), match(0.99), match(1.01), match(1.03), match(math.inf)]
    assert scores.record(ratios) == (1, 2, 2)


def test_the_share_of_the_gain_is_below_0_where_the_model_was_harmed():
    shares = [match(ratio).share_of_gain(start=6.0) for ratio in (0.5, 1, 3, 4)]
    assert shares == pytest.approx([1.25, 1, 0, -0.5])


def test_what_the_seeds_share_with_the_yardstick_does_not_widen_the_interval():
    assert scores.interval([match(1.5)]) == pytest.approx((1.5, 1.5))


def test_a_seed_with_no_finite_loss_is_not_hidden():
    broken = [Match("task", np.array([1.0, math.inf]), np.ones(2)), match(1.0)]
    assert scores.mean(broken) == scores.interval(broken)[1] == math.inf


@pytest.mark.parametrize(
    ("tasks", "seeds", "between", "within"), [(25, 5, 0.2, 0), (1, 25, 0, 0.2)]
)
def test_the_interval_covers_the_truth_about_19_times_in_20(tasks, seeds, between, within):
    rng = np.random.default_rng(0)

    def covers():
        losses = np.exp(between * rng.normal(size=(tasks, 1))) + within * rng.normal(size=seeds)
        low, high = scores.interval([Match("task", row, np.ones(seeds)) for row in losses])
        return low <= 1 <= high

    assert 0.88 < np.mean([covers() for _ in range(300)]) < 0.98


def test_a_table_names_the_tasks_with_no_finite_loss_beside_the_mean_of_the_rest():
    losses = {"fine": 2.0, "broken": math.inf}
    matches = [Match(task, np.array([loss]), np.ones(1)) for task, loss in losses.items()]
    assert "| 2.000 [2.00, 2.00], and inf on 1 | 0/0/2 |" in tables.summary({"peer": matches})
