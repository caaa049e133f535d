"""The ready-made optimizer that has a regret bound and trains networks."""

from collections.abc import Callable
from typing import Any

import optax
from jax.typing import ArrayLike

from optax_leashed._heuristics.decay import decayed
from optax_leashed._learners.earned_betting import earned_betting
from optax_leashed._numerics.arguments import check_range
from optax_leashed._part import with_traits
from optax_leashed._part.adapter import Learner
from optax_leashed._reductions.online_to_batch import online_to_batch
from optax_leashed._reductions.steady import steady_leash

INITIAL_WEALTH = 1e-3
ALPHA = 300.0
K = 1e6
INTERPOLATION = 0.85


def leashed_cocob(
    *,
    weight_decay: ArrayLike = 0.0,
    mask: Any | Callable[[optax.Params], Any] | None = None,
    schedule: optax.ScalarOrSchedule | None = None,
    total_steps: ArrayLike | None = None,
    initial_wealth: ArrayLike = INITIAL_WEALTH,
    alpha: ArrayLike = ALPHA,
    k: ArrayLike = K,
) -> optax.GradientTransformationExtraArgs:
    """Nothing to tune, from scratch or a checkpoint, and a regret bound. Evaluate at `eval_params`.

    It is `tanh_betting` under a lean `leash` under `online_to_batch`, but the bettors earn their
    wealth: it starts too small to harm a model, and grows as their winnings prove that the solution
    is further off. Spikes are cut, and the bets stay put when the hints or the wealth change. All
    of that is inside the proof: on a convex loss, the average's excess loss falls like 1 / sqrt(T)
    up to logarithms. That needs a limit on the gradients, though not a known one, and none on the
    solution. On a network, the proof speaks of linearised regret only.

    `update` needs the params. The state is five arrays of their size, or six in half precision.

    Args:
        weight_decay: On the scale of `optax.adamw`'s. It is outside the proof, unlike a penalty
            in the loss. A param that has had no gradient does not decay.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        schedule: For shorter steps: a factor in [0, 1], or a function of the step that gives one.
            It may be added to a run under way. It is outside the proof.
        total_steps: As in `online_to_batch`. The proof covers the run up to that step.
        initial_wealth: The least wealth. In units of the params, and about 1,000 times the rate at
            which Adam would move as far. A small model may start with up to 100 times as much.
        alpha: As in `tanh_betting`.
        k: As in `leash`. The wealth earned is held to the same radius.

    Examples:
        >>> tx = ol.track_regret(ol.leashed_cocob())
        >>> run = ol.play(tx, lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> result = ol.eval_params(run.state, run.params)
        >>> limit = ol.certificate(run.state, comparator=3.0).excess_loss
        >>> print(f"{result:.2f}", (result - 3.0) ** 2 / 2 <= limit)
        3.00 True
    """
    weight_decay = check_range("weight_decay", weight_decay, at_least=0)
    initial_wealth = check_range("initial_wealth", initial_wealth, above=0)
    alpha, k = check_range("alpha", alpha, above=1), check_range("k", k, above=0)
    if not (schedule is None or callable(schedule)):
        schedule = check_range("schedule", schedule, at_least=0, at_most=1)

    def leashed(keeps_books: bool) -> Learner:
        bettor = earned_betting(
            initial_wealth, alpha, k, schedule, INTERPOLATION, keeps_books=keeps_books
        )
        return steady_leash(bettor, k)

    def averaged(inner: optax.GradientTransformation) -> Learner:
        return online_to_batch(
            inner, power=1.0, interpolation=INTERPOLATION, total_steps=total_steps
        )

    if not (isinstance(weight_decay, int | float) and weight_decay == 0):
        return averaged(decayed(leashed(False), weight_decay, mask))
    return with_traits(
        averaged(leashed(False)), with_inner=lambda track: averaged(track(leashed(True)))
    )
