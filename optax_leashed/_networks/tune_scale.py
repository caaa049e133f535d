"""One step of `tune_scale`: cut a spike, ask the base for a direction, earn the step, average."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core import arguments, average, trees
from optax_leashed._core.arguments import check_optional, check_range, check_schedule
from optax_leashed._core.arrays import finite, like, ratio, root
from optax_leashed._core.average import Rates, Window
from optax_leashed._core.transformation import Round, required, transformation
from optax_leashed._core.trees import Tree
from optax_leashed._core.xla import computed_once
from optax_leashed._networks import groups, span
from optax_leashed._networks.directions import direction_of
from optax_leashed._networks.earned_step import Earnings, Options
from optax_leashed._networks.groups import Units
from optax_leashed._networks.spikes import Scaling, Spikes

K = 0.015
# A base may have much momentum from the start, so its leash is shorter, and opens more slowly.
_BASE_STRIDE, _BASE_OPENING = 0.14, 0.2


class TunedState(NamedTuple):
    mean: Tree  # x
    displacement: Tree  # w
    window: Window
    span: span.Span
    earnings: Earnings
    scaling: Scaling
    base: Any

    def average_params(self) -> Tree:
        return jax.tree.map(jnp.real, self.mean)

    def diagnostics(self) -> dict[str, jax.Array]:
        return {"hint": self.scaling.largest, "truncated_steps": self.scaling.spikes.cuts}


def _terms(*leaves: Any) -> dict[str, jax.Array]:
    """Of every sum that the rule needs, so that one pass over a leaf takes them all."""
    g, d, decay, h, w, x, y = leaves
    gap, move = finite(y) - x, d if decay is None else d + decay
    w = jnp.where(gap == 0, 0, w)  # a frozen entry, which is on its average, would win for ever
    terms = dict(gg=g * g, gd=g * d, gw=g * w, dd=d * d, hh=h * h, ww=w * w)
    terms |= dict(y=finite(y), size=jnp.abs(finite(y)), gap=gap**2, slope=g * gap, along=gap * move)
    return terms if decay is None else terms | {"moves": move * move}


@functools.partial(jax.jit, static_argnums=1)
def _advance(shared: tuple[Rates, Any], dtype: Any, *leaves: Any) -> tuple[jax.Array, ...]:
    (rates, fade), (mean, param, w, d, decay, (step, counted)) = shared, leaves
    move, w = step * (d if decay is None else d + decay), w + counted * d
    if fade is not None:
        # Without the way back, noise would grow the params, and dead units would stay dead.
        back = like(fade, w) * w
        move, w = move - back, w - back
    return *average.advance(rates, dtype, mean, param, move), w


@arguments.without_a_rate
def tune_scale(
    base: optax.GradientTransformation,
    *,
    initial_wealth: ArrayLike | None = None,
    k: ArrayLike = K,
    interpolation: ArrayLike = 0.0,
    schedule: optax.ScalarOrSchedule = 1.0,
    total_steps: ArrayLike | None = None,
    stride: ArrayLike | None = None,
    reward: ArrayLike = 2.0,
    memory: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Learns the step size of any Optax optimizer. Evaluate at `eval_params`. A heuristic.

    Each leaf steps in a unit of its own: the spread of its entries at first, and then the distance
    that it has gone. So does each entry of a leaf of 16 entries or fewer, from its own size. The
    step starts too short to harm a model, and grows only as the run's winnings prove that the
    solution is further off. A leash holds it, which opens as k sqrt(t) units and later closes as
    1 / sqrt(t). The manual's page "The rules" has the equations. The state is the base's, and two
    arrays like the params.

    Args:
        base: An optimizer with its learning rate set to 1, or `scale_by_soap()`. Its weight decay
            is multiplied by each leaf's step size, and plays no part in earning that.
        initial_wealth: The first step size, and the least, for every leaf alike. By default there
            is no least, and the first is 1e-4 of a unit, or more if the params are few.
        k: How fast the leash opens. It can only hold the step size down.
        interpolation: In [0, 1). How far the params sit from the base optimizer's iterate towards
            the average. It acts as momentum: use 0.9 if `base` has none.
        schedule: A factor on the step size, or a function of the step that gives one. It is no
            learning rate, so let it peak at 1.
        total_steps: For when the state will be dropped. This call to `update`, counted from 1,
            takes the params to `eval_params`. Later ones take steps as short as the average's,
            so it is safe to run on: if unsure of the count, give too few. After about five times
            as many, the steps grow long again, and only `eval_params` gives the result.
        stride: The root mean square of the base's first steps, if you know it, as 1 is for
            `adam_direction`. The leash is then longer, and does not open as those steps shrink.
        reward: The step over the one that the winnings prove. Less suits a base that wins quickly.
        memory: For data or targets that change: about how many steps are remembered. From that
            step on the leash stops closing, and the winnings and the distance gone fade at that
            rate. So a param that no gradient holds in place goes back to its start.

    Examples:
        >>> tx = ol.tune_scale(optax.lion(1.0))
        >>> run = ol.play(tx, lambda t, w: w - 3.0, start=1.0, steps=1000)
        >>> print(f"{ol.eval_params(run.state, run.params):.1f}")
        3.0
    """
    least = check_optional("initial_wealth", initial_wealth, above=0)
    least = 0.0 if least is None else least
    k, stride = check_range("k", k, above=0), check_optional("stride", stride, above=0)
    reward, schedule = check_range("reward", reward, above=0), check_schedule(schedule)
    b = check_range("interpolation", interpolation, at_least=0, below=1)
    total_steps = check_optional("total_steps", total_steps, at_least=1, below=2**31)
    memory = check_optional("memory", memory, at_least=1)
    direction = direction_of(base)
    # The params take only part of each step, so a strong pull has nearly `leashed_adam`'s leash.
    guess = Options(least, _BASE_OPENING * k, reward, _BASE_STRIDE ** (1 - b**2), 0.0)
    options = guess if stride is None else Options(least, k, reward, 1.0, stride)

    def init(given: Tree) -> TunedState:
        params = trees.widen(given)
        unit, size, stakes = (groups.zeros(params) for _ in range(3))
        s, won, *others = trees.scalars(params, 0, 0, 0, 0, least, 0)
        return TunedState(
            mean=average.first_mean(given),
            displacement=optax.tree.zeros_like(params),
            window=Window.first(params),
            span=span.Span(*trees.scalars(params, 1, 0, 0)),
            earnings=Earnings(s, Units(unit, size), won, stakes, *others),
            scaling=Scaling(Spikes.first(params), *trees.scalars(params, 0, 0)),
            base=direction.init(params),
        )

    def step(state: TunedState, now: Round) -> tuple[Tree, TunedState]:
        now, params = now.masked()._replace(memory=memory), required(now.params)
        each = groups.Groups(now.grads, now.axes, state.earnings.stakes)
        window, earnings, scaling = state.window, each.shared(state.earnings), state.scaling
        old, entries = (window, state.span, earnings, scaling), each.entries.sum()

        g, scaling = scaling.normalised(now, entries)
        x, y = state.average_params(), jax.tree.map(average.point, state.mean, params, now.dtypes)
        given = now._replace(grads=g, params=trees.finite_part(y))
        d, decay, h, finish = direction.propose(state.base, given)
        sums = each.sums(_terms, g, d, decay, h, state.displacement, x, y)

        factor = schedule(window.steps) if callable(schedule) else schedule
        averaging = b, factor, total_steps, span.POWER
        rates, clock, window, spanned = state.span.after(window, now, sums, averaging)
        is_solver = "value_fn" in now.extra_args
        steps, counted, earnings = earnings.after(sums, each.entries, clock, options, is_solver)
        window = span.expecting(window, sums, each.entries, steps, rates, clock.fade)
        scaling = scaling.after(ratio(root(sums["gg"].sum()), entries), now, clock.fade)

        shared = computed_once((rates, None if memory is None else clock.fade))
        steps = each.spread(steps, counted)
        leaves = each.zip(now.dtypes, state.mean, params, state.displacement, d, decay, steps)
        updates, mean, w = each.unzip([_advance(shared, *leaf) for leaf in leaves], 3)
        scalars = optax.tree.where(now.is_skipped, old, (window, spanned, earnings, scaling))
        base = finish(sums["dd"].sum(), sums["hh"].sum())
        return updates, TunedState._make([mean, w, *scalars, base])

    return transformation("tune_scale", init, step)
