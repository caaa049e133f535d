"""Online to batch, with weights, and with gradients taken between iterate and average."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from optax_leashed._core import average, trees
from optax_leashed._core.arguments import check_optional, check_range
from optax_leashed._core.arrays import Sum, finite, like, ratio
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.protocol import Bound, Facts, Part, holds, play_round
from optax_leashed._core.transformation import Round, required, transformation
from optax_leashed._core.trees import Tree
from optax_leashed._paper.averaging import without_an_average
from optax_leashed._paper.fading import discount_of, fadable

_HEAVIEST = 2.0**64  # the weights stop here, to leave the gradients room; any weights will do
# Nearer the average than this, the params keep too few of the iterate's digits to give it back.
_FURTHEST_IMPLIED = 0.99


class Conversion(NamedTuple):
    part: Part
    power: Any
    interpolation: Any
    total_steps: Any
    memory: Any


class BatchState(NamedTuple):
    mean: Tree  # x, over the rounds played
    iterate: Tree  # z; None where the params and the average will do
    weight: Sum  # that of the coming round
    total_weight: Sum  # that of the rounds played
    window: average.Window
    extent: jax.Array  # the largest entry of the first params
    inner: Any

    def average_params(self) -> Tree:
        return jax.tree.map(jnp.real, self.mean)

    def diagnostics(self) -> dict[str, jax.Array]:
        point = self.inner.point()
        return {} if point is None else {"distance": GLOBAL.norm(point)}

    def coming(self, memory: Any) -> tuple[jax.Array | None, Sum, jax.Array]:
        """The coming round's discount, the total weight after it, and its share of that."""
        discount, total = None, self.total_weight
        if memory is not None:
            m = like(memory, self.extent)
            discount = jnp.where(like(self.window.steps, m) < m, 1, discount_of(m))
            total = total.times(discount)
        total = total.plus(self.weight.value)
        return discount, total, self.weight.value / total.value


def heaviest_for(now: Round) -> jax.Array:
    """Under a larger weight, this gradient's norm might overflow."""
    return float(jnp.finfo(now.norm.dtype).max) / 2**16 / jnp.maximum(now.norm, 1)


@trees.leafwise
def _less_slack(move: jax.Array, iterate: jax.Array, point: jax.Array, *, extent: Any) -> jax.Array:
    """The increment, less any retreat over a distance that the params never covered.

    Against a clamp, a bettor wins every round, and runs off to the end of its leash. Its moves
    out there would throw the params as far. That shows as a start which no param had.
    """
    start = iterate - point
    slack = jax.lax.stop_gradient(start - jnp.clip(start, -2 * extent, 2 * extent))
    return move - jnp.clip(move, jnp.minimum(0, slack), jnp.maximum(0, slack))


def init(options: Conversion, given: Tree) -> BatchState:
    params, b = trees.widen(given), options.interpolation
    is_implied = isinstance(b, int | float) and b <= _FURTHEST_IMPLIED
    one, *zeros, extent = trees.scalars(params, 1, 0, 0, 0, 0)
    mean, iterate = average.first_mean(given), None if is_implied else trees.finite_part(params)
    weight, total, window = Sum(one, zeros[0]), Sum(*zeros[1:]), average.Window.first(params)
    return BatchState(mean, iterate, weight, total, window, extent, options.part.init(params))


def _inner_step(
    options: Conversion, old: BatchState, new: BatchState, z: Tree, now: Round
) -> tuple[Tree, Any]:
    """The inner part gets l g, and takes z for the params."""
    (discount, *_), (next_discount, *_) = old.coming(options.memory), new.coming(options.memory)
    weights = {"hint": old.weight.value, "next_hint": new.weight.value}
    weights["next_hint"] /= 1 if next_discount is None else next_discount
    given = now.extra_args if options.part.needs_hints else {}
    hints = {name: optax.tree.scale(weight, given.get(name)) for name, weight in weights.items()}
    grads = GLOBAL.scale(jnp.minimum(old.weight.value, heaviest_for(now)), now.grads)
    changes = {"grads": grads, "params": z, "discount": discount, **hints}
    increment, inner = play_round(options.part, old.inner, now, **changes)
    if (point := old.inner.point()) is None or holds(options.part, "constrain", "centred_betting"):
        return increment, inner
    extent = jnp.where(new.window.late_steps > 1, jnp.inf, new.extent)
    return _less_slack(increment, z, point, extent=extent), inner


def step(options: Conversion, state: BatchState, now: Round) -> tuple[Tree, BatchState]:
    (_, power, b, total_steps, memory), each = options, jax.tree.map
    x, y = state.average_params(), each(average.point, state.mean, required(now.params), now.dtypes)

    def squared_gap(y: Tree, x: Tree) -> jax.Array:
        return GLOBAL.sum(each(lambda y, x: (finite(y) - x) ** 2, y, x), now.axes)

    # x takes in the params, and the two give z.
    b, (_, total, share) = like(b, state.extent), state.coming(memory)
    rates, window = state.window.after(now, squared_gap(y, x), b, share, total_steps)
    x, is_first = each(partial(average.moved, rates), x, y), state.window.steps == 0
    lead = GLOBAL.scale(ratio(1, 1 - b), optax.tree.sub(trees.finite_part(y), x))
    if state.iterate is not None:  # at the start, and after `total_steps`, the params are z too
        is_stored = (b > _FURTHEST_IMPLIED) & ~is_first & (state.window.late_steps != 1)
        lead = optax.tree.where(is_stored, optax.tree.sub(state.iterate, x), lead)
    z = optax.tree.add(x, lead)

    # l <- l (t + power) / t
    t, weight = like(window.steps, b), state.weight.value
    rise = jnp.minimum(weight * like(power, b) / t, jnp.maximum(_HEAVIEST - weight, 0))
    rise = rise if memory is None else jnp.where(t < like(memory, t), rise, 0)
    extent = jnp.where(is_first, trees.largest_entry(trees.finite_part(y), now.axes), state.extent)
    new = BatchState(None, None, state.weight.plus(rise), total, window, extent, None)
    (increment, inner), c = _inner_step(options, state, new, z, now), new.coming(memory)[2]
    increment = GLOBAL.scale(window.pace(c), increment)

    # y <- b (x + c (z - x)) + (1 - b) z, for the next z
    steps = optax.tree.add(GLOBAL.scale(1 - b + b * c, increment), GLOBAL.scale(b * c, lead))
    pairs = each(partial(average.advance, rates), now.dtypes, state.mean, now.params, steps)
    updates, mean = trees.unzipped(y, pairs, 2)
    window = window._replace(max_gap=window.max_gap + squared_gap(optax.tree.add(y, updates), x))
    iterate = None if state.iterate is None else optax.tree.add(z, increment)
    new, old = new._replace(iterate=iterate, window=window), state._replace(mean=None, inner=None)
    return updates, optax.tree.where(now.is_skipped, old, new)._replace(mean=mean, inner=inner)


def theorem(options: Conversion, facts: Facts, r: jax.Array, inner: Bound) -> jax.Array:
    """The inner part's regret, under weights that add up to the steps, or to `memory` if fewer."""
    _, power, _, total_steps, memory = options
    steps = jnp.maximum(facts.steps, 1)
    early = steps if memory is None else jnp.minimum(steps, jnp.ceil(memory))

    def last_weight(base: jax.Array) -> jax.Array:
        return jnp.clip(jnp.exp(power * jnp.log(base) - gammaln(power + 1)), 1, _HEAVIEST)

    # Limits on Gamma(T + power) / (Gamma(T) Gamma(power + 1)), whose logarithms float32 would blur.
    most = last_weight(early + power + inner.needs_hints)
    least = jnp.maximum(last_weight(early) * early / (early + power), 1)
    span, count = (early + power) / (power + 1), steps  # the sum of the weights, over the last
    if memory is not None:
        q, count = discount_of(like(memory, r)), jnp.minimum(steps, memory)
        span -= (1 / (1 - q) - span) * jnp.expm1((steps - early) * jnp.log(q))
        facts, most = facts.but(first_hint=0 * r), most / q**inner.needs_hints
    sums = jnp.where(most < _HEAVIEST, span, count + 1)
    heavier = {name: jnp.minimum(getattr(facts, name), sums) for name in ("norms", "squares")}
    bound = inner(facts.but(hint=most * facts.hint, **heavier), r) * count / (least * span)
    return bound if total_steps is None else jnp.where(facts.steps > total_steps, jnp.inf, bound)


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

    On a convex loss, x_T is worse than any point by at most the regret of `inner` over the sum of
    the weights (Defazio et al., 2024, Theorem 2). `certificate` gives that figure.

    `update` needs the params. x is an average of those that it was given, so it stays right
    whatever froze, clamped, scaled or replaced them, though the proof then lapses. It keeps one
    array their size, one more in half precision, and one more if b is an array or above 0.99.

    Args:
        inner: The learner. Its gradients grow like t^power, so it should be scale-free.
        power: 0 gives the uniform average. A larger one forgets the start sooner.
        interpolation: In [0, 1]. It acts as momentum. 1 is Cutkosky's anytime conversion (2019).
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. It is safe to run on, but the proof ends there.
        memory: From this step on, the weights stop growing, and the past is discounted as in
            `with_fading`, which `inner` must suit. It may be added to a run under way.

    Examples:
        >>> tx = ol.online_to_batch(ol.leashed())
        >>> run = ol.play(tx, lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.1f}")
        3.0
    """
    options = Conversion(
        without_an_average(inner) if memory is None else fadable(without_an_average(inner)),
        check_range("power", power, at_least=0),
        check_range("interpolation", interpolation, at_least=0, at_most=1),
        check_optional("total_steps", total_steps, at_least=1, below=2**31),
        check_optional("memory", memory, at_least=1),
    )
    if track := getattr(inner, "track_average", None):
        return track(options)
    rule = partial(init, options), partial(step, options)
    return transformation("online_to_batch", *rule, options)
