"""SOAP (Vyas et al., 2024): Adam's direction, in the eigenbases of G G' and G' G."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from optax_leashed._core.arguments import check_range
from optax_leashed._core.arrays import like, shrinkage
from optax_leashed._core.blocks import GLOBAL
from optax_leashed._core.devices import rarely
from optax_leashed._core.transformation import Round
from optax_leashed._core.trees import count_if
from optax_leashed._networks import directions
from optax_leashed._networks.directions import Cosines, Direction, Proposal
from optax_leashed._networks.matrices import Layout, layouts

PERIOD = 10
_MAX_SIDE = 1024
_COVARIANCE_WEIGHT = 0.02  # of the newest gradient
_DAMPING = 0.03  # of a matrix's root mean square gradient. A weaker direction takes shorter steps
_SHIFT = 1e-4  # of the trace. Where the gradients say less, the old basis decides, not rounding
_LONGEST = 8.0  # no entry of h is longer, in the bases
_TINY = 1e-24

_times = functools.partial(jnp.matmul, precision="highest")


class Side(NamedTuple):
    """The rows or the columns of a stack of matrices."""

    covariance: jax.Array  # the recent mean of G G', or of G' G
    basis: jax.Array  # its columns follow the eigenvectors


Sides = tuple[Side | None, Side | None]  # None is not rotated


class SoapState(NamedTuple):
    descent: optax.Updates  # -m
    mean_squares: optax.Updates  # v, in the bases, and in units of `unit` squared
    sides: Any  # a list of `Sides`, one a leaf
    unit: jax.Array  # the largest gradient norm, which fades as v does
    cosines: Cosines
    steps: jax.Array  # of those with a gradient


def _over(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """`top` must be 0 where `bottom` is."""
    return top / jnp.where(bottom > 0, bottom, 1).astype(top.dtype)


def _first_sides(leaf: jax.Array, layout: Layout | None) -> Sides:
    if layout is None:
        return None, None
    (count, m, n), (has_rows, has_columns) = layout.shape, layout.rotates

    def first(length: int) -> Side:
        # Made like the leaf, so that under `shard_map` it varies as that does.
        zeros = jnp.zeros_like(layout.stacked(leaf), shape=(count, length, length))
        return Side(zeros, zeros + jnp.eye(length, dtype=leaf.dtype)[None])

    return first(m) if has_rows else None, first(n) if has_columns else None


def _rotated(stack: jax.Array, sides: Sides, back: bool = False) -> jax.Array:
    rows, columns = sides
    if rows is not None:
        stack = _times(rows.basis if back else rows.basis.mT, stack)
    if columns is not None:
        stack = _times(stack, columns.basis.mT if back else columns.basis)
    return stack


def _with_gradient(side: Side | None, stack: jax.Array, weight: jax.Array) -> Side | None:
    if side is None:
        return None
    mean = optax.incremental_update(_times(stack, stack.mT), side.covariance, weight)
    return side._replace(covariance=mean)


@functools.partial(jax.jit, static_argnums=0)
def _whitened(
    layout: Layout | None, grad: jax.Array, squares: jax.Array, sides: Sides, weights: Any
) -> tuple[jax.Array, jax.Array, Sides]:
    """One leaf's h, with its new v and covariances."""
    found, fresh = (jax.tree.map(jnp.shape, each) for each in (sides, _first_sides(grad, layout)))
    if found != fresh:
        raise ValueError(
            f"The bases for a leaf of shape {grad.shape} were made for other params or options. "
            "Under `shard_map` each shard has its own, so call `init` inside the map."
        )
    old, new, least, newest = (weight.astype(grad.dtype) for weight in weights)

    def with_square(v: jax.Array, g: jax.Array) -> jax.Array:
        return jnp.maximum(old * v + new * g**2, least * g**2)

    if layout is None:
        squares = with_square(squares, grad)
        return grad * jax.lax.rsqrt(squares + _TINY), squares, sides
    stack = layout.stacked(grad)
    sides = _with_gradient(sides[0], stack, newest), _with_gradient(sides[1], stack.mT, newest)
    rotated = _rotated(stack, sides)
    v = with_square(layout.stacked(squares), rotated)
    # Undamped, the rounding errors beside a gradient of low rank would take full steps.
    floor = _DAMPING**2 * v.mean((1, 2), keepdims=True) + _TINY
    h = _rotated(rotated * jax.lax.rsqrt(v + floor), sides, back=True)
    return layout.unstacked(h, grad), layout.unstacked(v, grad), sides


def _orthogonalised(stack: jax.Array) -> jax.Array:
    qr, sharding = jnp.linalg.qr, jax.typeof(stack).sharding
    if sharding.mesh.explicit_axes:  # JAX cannot batch `qr` along such an axis
        qr = jax.sharding.auto_axes(qr, out_sharding=sharding)
    return qr(stack)[0]


@jax.jit
def _renewed(side: Side, zero: jax.Array) -> jax.Array:
    """One step of subspace iteration. Each column keeps its place, so that v still fits it."""
    trace = jnp.trace(side.covariance, axis1=1, axis2=2)[:, None, None] + zero
    image = _times(_over(side.covariance, trace), side.basis) + _SHIFT * side.basis
    strongest_first = jnp.argsort(-(side.basis * image).sum(1, keepdims=True))
    basis = _orthogonalised(jnp.take_along_axis(image, strongest_first, 2))
    basis = jnp.take_along_axis(basis, jnp.argsort(strongest_first), 2)
    return jnp.where(jnp.isfinite(basis).all((1, 2), keepdims=True), basis, side.basis)


def _renewed_in_turn(sides: list[Side]) -> list[jax.Array]:
    """Each waits for the last, since batched QRs that fill jaxlib's CPU threads deadlock."""
    bases: list[jax.Array] = []
    zero: ArrayLike = 0.0
    for side in sides:
        bases.append(_renewed(side, jnp.asarray(zero, side.covariance.dtype)))
        if jax.typeof(side.basis).sharding.mesh.empty:  # or one shard would wait for another
            zero = 0 * bases[-1][0, 0, 0]
    return bases


def _renewed_if(is_due: jax.Array, sides: list[Sides]) -> list[Sides]:
    flat, treedef = jax.tree.flatten(sides, is_leaf=lambda node: isinstance(node, Side))
    bases = rarely(is_due, lambda: _renewed_in_turn(flat), [side.basis for side in flat])
    new = [side._replace(basis=basis) for side, basis in zip(flat, bases, strict=True)]
    return jax.tree.unflatten(treedef, new)


def scale_by_soap(
    *,
    b1: ArrayLike = 0.7,
    b2: ArrayLike = 0.999,
    weight_decay: ArrayLike = 0.0,
    mask: Any | Callable[[optax.Params], Any] | None = None,
    weight_dimension_numbers: Any = "auto",
    max_side: int | None = None,
    period: ArrayLike = PERIOD,
) -> optax.GradientTransformationExtraArgs:
    """SOAP's direction (Vyas et al., 2024), for a chain or for `tune_scale`. A heuristic.

    For each matrix, with Q and R the eigenbases of the recent means of G G' and G' G:

        v <- max(b2 v + (1 - b2) (Q' G R)^2, (Q' G R / 8)^2), with its bias corrected
        h = Q (Q' G R / sqrt(v + 0.0009 mean(v))) R'
        m <- u m + (1 - u) h, where u rises from 0 to b1
        direction = m + weight_decay params

    It points uphill, as `optax.scale_by_adam` does, and `tune_scale` knows that. Vectors are not
    rotated. Without noise, v and u adapt much as in `adam_direction`. The state is two arrays like
    the params, and two square matrices for each rotated side.

    Args:
        b1: In [0, 1). The momentum, under noise.
        b2: In (0, 1). The slowest decay of the mean squared gradient.
        weight_decay: Decoupled, and so multiplied by the step size, as in `optax.adamw`.
        mask: Which leaves decay: a tree of booleans, or a function of the params that gives one.
        weight_dimension_numbers: Which axes make each matrix, as in `optax.contrib.scale_by_muon`:
            a tree like the params, a prefix of one, or a function of the params that gives one.
            Each entry is an `optax.contrib.MuonDimensionNumbers`, `None` for no rotation, or
            `"auto"`. That takes the longest axis for the rows and those after it for the columns,
            or the last two if the longest is last. A convolution's (k, k, in, out), with k odd, is
            (k k in) by out. Other axes are a stack of separate matrices. A complex leaf counts as
            having a last axis of length 2.
        max_side: A longer side is not rotated; by default 1,024. Nor is one over 128 that is more
            than 16 times the other.
        period: The steps between renewals of the bases, each a QR decomposition.

    Examples:
        >>> tx = optax.chain(ol.scale_by_soap(), optax.scale_by_learning_rate(0.01))
        >>> run = ol.play(tx, lambda t, w: w - jnp.eye(2), start=jnp.ones((2, 2)), steps=500)
        >>> print(jnp.allclose(run.params, jnp.eye(2), atol=0.02))
        True
    """
    b1, b2 = check_range("b1", b1, at_least=0, below=1), check_range("b2", b2, above=0, below=1)
    weight_decay = check_range("weight_decay", weight_decay, at_least=0)
    period = check_range("period", period, at_least=1, below=2**31)
    # The default is `None` because `inject_hyperparams` would trace a number.
    if not isinstance(max_side, numbers.Integral | None):
        raise TypeError(
            f"`max_side` must be an integer, got {max_side!r}. It shapes the state, so "
            '`inject_hyperparams` needs `static_args="max_side"`.'
        )
    longest = _MAX_SIDE if max_side is None else check_range("max_side", max_side, at_least=1)

    def init(params: optax.Params) -> SoapState:
        leaves = jax.tree.leaves(params)
        dtype = jnp.result_type(jnp.float32, *(leaf.dtype for leaf in leaves))
        sides = [*map(_first_sides, leaves, layouts(params, weight_dimension_numbers, longest))]
        return SoapState(
            descent=optax.tree.zeros_like(params),
            mean_squares=optax.tree.zeros_like(params),
            # `map_params` tries `init` on no leaves. Given a leaf here, it passes the list by.
            sides=sides or jnp.zeros((), jnp.int32),
            unit=jnp.zeros((), dtype),
            cosines=Cosines(jnp.ones((), dtype), jnp.zeros((), dtype)),
            steps=jnp.zeros((), jnp.int32),
        )

    def propose(old: SoapState, now: Round) -> Proposal:
        grads, tree = jax.tree.flatten(now.grads)
        if not grads:
            return Proposal(now.grads, None, now.grads, lambda *_: old)
        steps = count_if(now.norm > 0, old.steps)
        t = now.age(like(jnp.maximum(steps, 1), old.unit))
        a, norm = old.cosines.square_weight(b2, t, now), GLOBAL.norm(now.grads, now.axes)
        unit = jnp.maximum((1 - a / 2) * old.unit, norm)
        # Steps that turn back can grow far faster than a mean, and throw away a converged fit.
        least = _LONGEST**-2 + old.cosines.opposed
        newest = jnp.where(now.norm > 0, _COVARIANCE_WEIGHT, 0)
        weights = (1 - a) * shrinkage(old.unit, unit) ** 2, a, least, newest

        rows = zip(
            layouts(now.grads, weight_dimension_numbers, longest),
            (_over(grad, unit) for grad in grads),
            jax.tree.leaves(old.mean_squares),
            old.sides,
            strict=True,
        )
        h, squares, sides = zip(*(_whitened(*row, weights) for row in rows), strict=True)
        h, squares = (jax.tree.unflatten(tree, x) for x in (h, squares))
        h, m = optax.tree.scale(-1, h), old.descent
        hm, hh, mm = (GLOBAL.inner(*pair, now.axes) for pair in ((h, m), (h, h), (m, m)))
        cosines = old.cosines.after(hm, hh, mm, now)
        u = cosines.momentum(b1, t, now)
        d = jax.tree.map(lambda h, m: m + like(1 - u, m) * (h - m), h, m)

        is_due = (now.norm > 0) & (steps % jnp.asarray(period, int) == 0)
        new = SoapState(d, squares, _renewed_if(is_due, list(sides)), unit, cosines, steps)
        return Proposal(d, directions.decay(weight_decay, mask, now), d, lambda *_: new)

    return directions.as_transformation("scale_by_soap", Direction(init, propose), -1.0)
