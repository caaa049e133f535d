"""Online-to-batch, with weights, and with gradients taken between iterate and average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._learners.foreign import part_of
from optax_leashed._numerics.arguments import check_range
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.rounding import finite_part
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, counter, real_dtypes, widest_dtype
from optax_leashed._part import Feedback, reduction, required_params, with_traits
from optax_leashed._part.fine_params import at_fine_params, with_fine_params
from optax_leashed._reductions import interference
from optax_leashed._reductions.audit import Audit
from optax_leashed._reductions.interpolation import Averaged, averaged, interpolated, landing
from optax_leashed._reductions.weights import Weights, weighted, weighted_bound

# Nearer the average than this, the params keep too few of the iterate's digits to give it back.
_FURTHEST_IMPLIED = 0.99


class BatchState(NamedTuple):
    average: Tree  # x, over the rounds played
    iterate: Tree  # z; None where the params and the average will do
    fine_params: Tree
    weights: Weights
    allowance: jax.Array  # the most of |params - average|**2 that our own updates explain
    extent: jax.Array  # the largest entry of the first params
    audit: Audit | None  # None unless tracked
    late_steps: jax.Array  # from `total_steps` on
    steps: jax.Array
    inner: Any

    def point(self) -> Tree:
        return self.inner.point()


def _stored_lead(state: BatchState, now: Averaged, b: jax.Array) -> Tree:
    """z_t - x_t. At the start, and on landing at `total_steps`, the params are both."""
    is_read = (b > _FURTHEST_IMPLIED) & (state.steps > 0) & (state.late_steps != 1)
    return optax.tree.where(is_read, optax.tree.sub(state.iterate, now.average), now.lead)


def online_to_batch(
    inner: optax.GradientTransformation,
    *,
    power: ArrayLike = 0.5,
    interpolation: ArrayLike = 0.9,
    total_steps: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turns a learner's regret into a bound on its average's loss. Evaluate at `eval_params`.

    With z_t the points of `inner`, b = `interpolation`, and weights that start at l_1 = 1:

        x_t = the mean of z_1, ..., z_t with weights l_1, ..., l_t
        the params are b x_t + (1 - b) z_t
        inner gets l_t g_t
        l_{t+1} = l_t (t + power) / t, up to 2^64

    On a convex loss, x_T is worse than any point by at most the regret of `inner` over the sum of
    the weights (Defazio et al., 2024, Theorem 2). `certificate` gives that figure.

    `update` needs the params. x is worked out as an average of those that it was given, so it
    stays right whatever froze, clamped, scaled or replaced them, though the proof then lapses.
    It keeps one array the size of the params. It keeps another if they are in half precision,
    and another if `interpolation` is an array or above 0.99.

    Args:
        inner: The learner. Its gradients grow like t^power, so it should be scale-free, as all
            of this package's are.
        power: 0 gives the uniform average. A larger one forgets the start sooner.
        interpolation: In [0, 1]. It acts as momentum. 1 is Cutkosky's anytime conversion (2019).
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. Later ones take short steps from there, so it is
            safe to run on, but they are outside the proof. Under a larger `total_steps`, a run
            that has ended takes full steps again.

    Examples:
        >>> tx = ol.track_regret(ol.online_to_batch(ol.leashed()))
        >>> run = ol.play(tx, lambda t, w: jnp.sign(w - 3.0), start=1.0, steps=1000)
        >>> loss = jnp.abs(ol.eval_params(run.state, run.params) - 3.0)
        >>> print(loss <= ol.certificate(run.state, comparator=3.0).excess_loss < 1)
        True
    """
    power = check_range("power", power, at_least=0)
    interpolation = check_range("interpolation", interpolation, at_least=0, at_most=1)
    if total_steps is not None:
        total_steps = check_range("total_steps", total_steps, at_least=1, below=2**31)
    part = part_of(inner, "inner", needs_point=False)
    traits = part._traits
    if traits.average_power is not None:
        raise ValueError(f"`{part.name}` already keeps an average: call `eval_params` on it.")
    is_implied = isinstance(interpolation, int | float) and interpolation <= _FURTHEST_IMPLIED

    def init(params: Tree) -> BatchState:
        dtype = widest_dtype(params)
        return BatchState(
            average=finite_part(params),
            iterate=None if is_implied and not traits.is_tracked else finite_part(params),
            fine_params=counter(),
            weights=Weights.first(dtype),
            allowance=GLOBAL.zeros(params),
            extent=GLOBAL.zeros(params),
            audit=Audit.first(params, jnp.array(interpolation, dtype))
            if traits.is_tracked
            else None,
            late_steps=counter(),
            steps=counter(),
            inner=part.init(params),
        )

    def wide_step(state: BatchState, feedback: Feedback) -> tuple[Tree, BatchState]:
        b, is_first = like(interpolation, state.allowance), state.steps == 0
        weights = state.weights.after(optax.safe_increment(state.steps), power)
        now = averaged(state, feedback, b, state.weights.share(), total_steps)
        if not is_implied:
            now = now._replace(lead=_stored_lead(state, now, b))
        average, iterate = now.average, optax.tree.add(now.average, now.lead)

        given, is_clipped = weighted(feedback, part, state.weights.coming, weights.coming)
        given = given.but(params=iterate, param_dtypes=real_dtypes(iterate))
        given = given.but(_outer_params=feedback.params, _average=average, _extent=state.extent)
        increment, inner_state = part.step(state.inner, given)
        extent = interference.start_extent(state.extent, is_first, feedback)
        if not (traits.lacks_point or traits.is_constrained):
            limit = jnp.where(now.is_late, jnp.inf, extent)
            increment = interference.less_slack(increment, iterate, state.point(), limit)

        if total_steps is not None:
            increment = GLOBAL.scale(now.pace(weights.share()), increment)
        updates, new = interpolated(state, now, feedback, increment, b, weights.share())

        audit = state.audit
        if audit is not None:
            has_strayed = (state.late_steps > 0) | (~is_first & audit.has_strayed(feedback))
            start = optax.tree.sub(iterate, state.point())
            audit = audit._replace(start=optax.tree.where(is_first, start, audit.start))
            means = optax.tree.where(is_first, average, state.average), average
            audit = audit.slipped(
                given.grads, state.point(), means, state.weights.share(), feedback
            )
            audit = audit.expecting(updates, average, feedback).lapsed(is_clipped | has_strayed, b)
        return updates, new._replace(
            iterate=None if state.iterate is None else optax.tree.add(iterate, increment),
            weights=weights,
            extent=extent,
            audit=audit,
            inner=inner_state,
        )

    def step(state: BatchState, feedback: Feedback) -> tuple[Tree, BatchState]:
        required_params(feedback, "online_to_batch")
        return at_fine_params(wide_step, state, feedback)

    options = {"power": power, "total_steps": total_steps}
    tx = reduction("online_to_batch", part, init, step, bound=Partial(weighted_bound, **options))
    return with_traits(
        tx,
        lacks_point=True,
        average_power=power,
        fit_to_dtypes=with_fine_params,
        if_skipped=landing(total_steps),
        with_inner=lambda wrap: online_to_batch(
            wrap(inner), interpolation=interpolation, **options
        ),
    )
