"""Online-to-batch, with weights, and with gradients taken between iterate and average."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from optax_leashed._numerics.arguments import check_optional, check_range
from optax_leashed._numerics.blocks import GLOBAL
from optax_leashed._numerics.compiler import leafwise
from optax_leashed._numerics.scalars import like
from optax_leashed._numerics.trees import Tree, counter, finite_part, real_dtypes, widest_dtype
from optax_leashed._protocol import Feedback, Ground, reduction
from optax_leashed._reductions.audit import Audit
from optax_leashed._reductions.averaging import without_an_average
from optax_leashed._reductions.interpolation import Averaged, averaged, interpolated, is_average_of
from optax_leashed._reductions.weights import (
    Weights,
    fadable,
    is_too_heavy,
    rebased,
    weighted,
    weighted_bound,
)

# Nearer the average than this, the params keep too few of the iterate's digits to give it back.
_FURTHEST_IMPLIED = 0.99
_STILL = 1 / 1500  # of the first params' size: an iterate this near its average stands still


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

    def average_params(self) -> Tree:
        return self.average

    def is_average_of(self, params: Tree, epsilon: float) -> jax.Array:
        return is_average_of(self, params, epsilon)

    def figures(self) -> dict[str, Tree]:
        if (audit := self.audit) is None:
            return {"total_weight": self.weights.total}
        found = {"start": audit.start, "slip": audit.slip, "has_lapsed": audit.lapses > 0}
        memory = jnp.where(audit.memory > 0, audit.memory, jnp.inf)
        return found | {"total_weight": self.weights.total, "memory": memory}


@leafwise
def _is_beyond(*leaves: jax.Array, lead: jax.Array, extent: jax.Array) -> jax.Array:
    """Such a point is behind a wall. In a run that nothing else touches, none ever is."""
    point, param, mean = leaves
    ahead = lead * jnp.abs(param - mean)
    is_far = jnp.abs(point) > 2 * (jnp.abs(param) + extent) + 1.8 * ahead
    return is_far & (ahead > _STILL * extent) & (extent > 0)


@leafwise
def _less_slack(move: jax.Array, iterate: jax.Array, point: jax.Array, *, extent: Any) -> jax.Array:
    """The increment, less any retreat over ground that the params never covered.

    Against a clamp, a bettor wins every round, and runs off to the end of its leash. Its swings
    out there would throw the params as far. That shows as a start which no param had.
    """
    start = iterate - point
    slack = jax.lax.stop_gradient(start - jnp.clip(start, -2 * extent, 2 * extent))
    return move - jnp.clip(move, jnp.minimum(0, slack), jnp.maximum(0, slack))


def _ground(state: BatchState, params: Tree, average: Tree, b: jax.Array) -> Ground:
    lead = 1 / (1 - jnp.minimum(b, _FURTHEST_IMPLIED))
    extent = jnp.where(b > _FURTHEST_IMPLIED, 0, state.extent)
    beyond = _is_beyond(state.point(), params, average, lead=lead, extent=extent)
    return Ground(params, average, lead, beyond)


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
    memory: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turns a learner's regret into a bound on its average's loss. Evaluate at `eval_params`.

    With z_t the points of `inner`, b = `interpolation`, and weights that start at l_1 = 1:

        x_t = the mean of z_1, ..., z_t with weights l_1, ..., l_t
        the params are b x_t + (1 - b) z_t
        inner gets l_t g_t
        l_{t+1} = l_t (t + power) / t, up to 2^64
        or, from step `memory` on, l_t (memory + 1) / memory, with no limit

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
        memory: For data or targets that change: about how many steps are remembered. The average,
            the learner and the certificate then all forget at that rate, and the run can go on for
            ever. `inner` must suit `with_fading`. It may be added to a run under way.

    Examples:
        >>> tx = ol.track_regret(ol.online_to_batch(ol.leashed()))
        >>> run = ol.play(tx, lambda t, w: jnp.sign(w - 3.0), start=1.0, steps=1000)
        >>> loss = jnp.abs(ol.eval_params(run.state, run.params) - 3.0)
        >>> print(loss <= ol.certificate(run.state, comparator=3.0).excess_loss < 1)
        True
    """
    power = check_range("power", power, at_least=0)
    interpolation = check_range("interpolation", interpolation, at_least=0, at_most=1)
    total_steps = check_optional("total_steps", total_steps, at_least=1, below=2**31)
    memory = check_optional("memory", memory, at_least=1)
    part = without_an_average(inner) if memory is None else fadable(without_an_average(inner))
    is_tracked, has_point = part.traits.get("tracked"), not part.traits.get("lacks_point")
    is_implied = isinstance(interpolation, int | float) and interpolation <= _FURTHEST_IMPLIED

    def init(params: Tree) -> BatchState:
        dtype = widest_dtype(params)
        return BatchState(
            average=finite_part(params),
            iterate=None if is_implied and not is_tracked else finite_part(params),
            fine_params=counter(),
            weights=Weights.first(dtype),
            allowance=GLOBAL.zeros(params),
            extent=GLOBAL.zeros(params),
            audit=Audit.first(params, interpolation, memory) if is_tracked else None,
            late_steps=counter(),
            steps=counter(),
            inner=part.init(params),
        )

    def step(state: BatchState, feedback: Feedback) -> tuple[Tree, BatchState]:
        b, is_first = like(interpolation, state.allowance), state.steps == 0
        weight, share = state.weights.coming, state.weights.share()
        feedback = feedback if memory is None else feedback.but(memory=memory)
        weights = state.weights.after(optax.safe_increment(state.steps), power, memory)
        now = averaged(state, feedback, b, share, total_steps)
        if not is_implied:
            now = now._replace(lead=_stored_lead(state, now, b))
        average, iterate = now.average, optax.tree.add(now.average, now.lead)
        extent = jnp.where(is_first, now.extent, state.extent)

        ground = _ground(state, feedback.params, average, b) if has_point else None
        given = weighted(feedback, part, weight, weights.coming)
        given = given.but(params=iterate, param_dtypes=real_dtypes(iterate), ground=ground)
        increment, inner_state = part.step(state.inner, given)
        if has_point and not part.traits.get("constrained"):
            limit = jnp.where(now.is_late, jnp.inf, extent)
            increment = _less_slack(increment, iterate, state.point(), extent=limit)
        if total_steps is not None:
            increment = GLOBAL.scale(now.pace(weights.share()), increment)
        updates, new = interpolated(state, now, feedback, increment, b, weights.share())

        audit = state.audit
        if audit is not None:
            has_strayed = (state.late_steps > 0) | (~is_first & audit.has_strayed(feedback))
            start = optax.tree.sub(iterate, state.point())
            audit = audit._replace(start=optax.tree.where(is_first, start, audit.start))
            means = optax.tree.where(is_first, average, state.average), average
            audit = audit.slipped(share, feedback, given.grads, state.point(), *means)
            audit = audit.expecting(updates, average, feedback)
            audit = audit.lapsed(is_too_heavy(feedback, weight) | has_strayed, b, memory)
        iterate = None if state.iterate is None else optax.tree.add(iterate, increment)
        new = feedback.commit(new, iterate=iterate, weights=weights, extent=extent, audit=audit)
        if memory is not None:
            weights, states = rebased(new.weights, (new.audit, inner_state), feedback.is_skipped)
            new, inner_state = new._replace(weights=weights, audit=states[0]), states[1]
        return updates, new._replace(inner=inner_state)

    options: Any = {"power": power, "total_steps": total_steps, "memory": memory}
    return reduction(
        "online_to_batch",
        part,
        init,
        step,
        bound=Partial(weighted_bound, **options),
        traits={"lacks_point": True, "average_power": power},
        commits=True,
        tracked=lambda track: online_to_batch(track(inner), interpolation=interpolation, **options),
    )
