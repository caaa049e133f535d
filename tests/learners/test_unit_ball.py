"""The ball."""

from benchmarks import regret


def test_a_norm_near_1_wins_on_a_sparse_problem():
    near_1, euclidean = (regret.sparse_regression(p, 2_000, 1_000)[-1] for p in (1.1, 2.0))
    assert near_1 < 0.7 * euclidean
