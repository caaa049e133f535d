"""SOAP on the trees that real models have."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec as P
from optax.contrib import MuonDimensionNumbers as Axes

import optax_leashed as ol


def shapes_of_bases(params, **options):
    state = jax.eval_shape(ol.scale_by_soap(**options).init, params)
    return [[side and side.basis.shape for side in sides] for sides in state.inner.sides]


@pytest.mark.parametrize(
    ("shape", "rows", "columns"),
    [
        pytest.param((64,), None, None, id="vector"),
        pytest.param((9, 1), (1, 9, 9), None, id="one output"),
        pytest.param((64, 4, 16), (1, 64, 64), (1, 64, 64), id="query"),
        pytest.param((4, 16, 64), (4, 16, 16), (4, 64, 64), id="attention's output"),
        pytest.param((3, 3, 8, 16), (1, 72, 72), (1, 16, 16), id="convolution"),
        pytest.param((16, 8, 3, 3), (1, 16, 16), (1, 72, 72), id="convolution, outputs first"),
        pytest.param((4, 64, 256), (4, 64, 64), (4, 256, 256), id="scanned layers"),
        pytest.param((4, 64, 4, 16), (4, 64, 64), (4, 64, 64), id="scanned queries"),
        pytest.param((2, 3, 3, 8, 8), (2, 72, 72), (2, 8, 8), id="scanned convolutions"),
        pytest.param((50_000, 768), None, (1, 768, 768), id="embedding"),
        pytest.param((768, 50_000), (1, 768, 768), None, id="output layer"),
        pytest.param((768, 8), None, (1, 8, 8), id="LoRA"),
        pytest.param((12, 8, 768), (12, 8, 8), None, id="scanned LoRA"),
    ],
)
def test_the_matrices_that_a_shape_is_taken_for(shape, rows, columns):
    assert shapes_of_bases(jax.ShapeDtypeStruct(shape, jnp.float32)) == [[rows, columns]]


def test_a_longer_side_is_not_rotated():
    assert shapes_of_bases(jnp.ones((9, 8)), max_side=8) == [[None, (1, 8, 8)]]


def test_the_axes_come_from_a_tree_a_prefix_or_a_function():
    params = {"a": {"bias": jnp.ones(3), "w": jnp.ones((2, 3, 4))}, "b": jnp.ones((2, 3))}
    prefix = {"a": Axes((0, 1), -1), "b": None}
    whole = {"a": {"bias": "auto", "w": Axes((0, 1), 2)}, "b": None}
    for numbers in (prefix, whole, lambda params: prefix):
        found = shapes_of_bases(params, weight_dimension_numbers=numbers)
        assert found == [[None, None], [(1, 6, 6), (1, 4, 4)], [None, None]]


def test_a_tree_of_axes_in_the_image_of_a_callable_model_is_not_called():
    eqx = pytest.importorskip("equinox")  # the oldest environment lacks it
    model = eqx.nn.Linear(2, 3, use_bias=False, key=jax.random.key(0))
    numbers = jax.tree.map(lambda _: Axes(1, 0), model)
    assert shapes_of_bases(model, weight_dimension_numbers=numbers) == [[(1, 2, 2), (1, 3, 3)]]


@pytest.mark.parametrize(
    ("numbers", "message"),
    [
        (Axes(0, 2), r"\['w'\]` must name distinct axes of a leaf of shape \(2, 3\)"),
        (Axes(1, -1), "must name distinct axes"),
        ({"w": "rows"}, "must be an `optax.contrib.MuonDimensionNumbers`"),
        ({"v": Axes()}, "must be a tree like the params"),
    ],
)
def test_axes_that_make_no_sense(numbers, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ol.leashed_soap(weight_dimension_numbers=numbers).init({"w": jnp.ones((2, 3))})


def test_state_that_was_made_with_other_options_is_refused():
    rotating, plain, ones = ol.leashed_soap(), ol.leashed_soap(max_side=2), jnp.ones((3, 3))
    for one, other in ((rotating, plain), (plain, rotating)):
        with pytest.raises(ValueError, match="made for other params or options"):
            one.update(ones, other.init(ones), ones)


def test_an_injected_max_side_says_what_to_do():
    with pytest.raises(TypeError, match='static_args="max_side"'):
        optax.inject_hyperparams(ol.leashed_soap)(max_side=8).init(jnp.ones(2))
    tx = optax.inject_hyperparams(ol.leashed_soap, "max_side")(max_side=8)
    assert ol.play(tx, -jnp.ones((3, 2, 2))).params.min() > 0


def gradients(*shape):
    return 0.5 + jax.random.normal(jax.random.key(0), (40, *shape))


def assert_same_moves(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-3 * float(jnp.abs(expected).max()))


def test_stacked_layers_move_as_separate_ones():
    grads = gradients(3, 6, 5) * jnp.array([1.0, 1e-3, 10.0])[:, None, None]
    apart = jnp.stack(ol.play(ol.leashed_soap(), list(jnp.unstack(grads, axis=1))).params)
    assert_same_moves(ol.play(ol.leashed_soap(), grads).params, apart)
    stack_last = ol.leashed_soap(weight_dimension_numbers=Axes(0, 1))
    found = ol.play(stack_last, jnp.moveaxis(grads, 1, -1)).params
    assert_same_moves(jnp.moveaxis(found, -1, 0), apart)


def test_split_heads_move_as_one_matrix():
    grads = gradients(8, 2, 4)
    whole = ol.play(ol.leashed_soap(), grads.reshape(40, 8, 8)).params
    assert_same_moves(ol.play(ol.leashed_soap(), grads).params.reshape(8, 8), whole)


@pytest.mark.slow
def test_under_shard_map_each_shard_is_a_matrix_of_its_own():
    mesh, tx = jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,)), ol.leashed_soap()
    grads = gradients(12, 4)

    def step(carry, grad):
        updates, state = tx.update(grad, carry[1], carry[0], axis_name="x")
        return (carry[0] + updates, state), None

    def train(grads, state=None):
        params = jnp.zeros_like(grads[0])
        return jax.lax.scan(step, (params, state or tx.init(params)), grads)[0][0]

    found = jax.jit(jax.shard_map(train, mesh=mesh, in_specs=P(None, "x"), out_specs=P("x")))(grads)
    expected = ol.play(tx, grads.reshape(40, 2, 6, 4)).params
    assert_same_moves(np.reshape(jax.device_get(found), (2, 6, 4)), expected)

    whole = tx.init(grads[0])
    specs = optax.tree.map_params(tx, lambda _: P("x"), whole, transform_non_params=lambda _: P())
    with pytest.raises(ValueError, match="call `init` inside the map"):
        jax.shard_map(train, mesh=mesh, in_specs=(P(None, "x"), specs), out_specs=P("x"))(
            grads, whole
        )


class Block(nn.Module):
    @nn.compact
    def __call__(self, x, _):
        x += nn.MultiHeadAttention(2)(nn.LayerNorm()(x))
        thin = nn.Dense(2, use_bias=False)(nn.LayerNorm()(x))
        return x + nn.Dense(16, kernel_init=nn.initializers.zeros)(thin), None


class Everything(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        x = nn.Conv(16, (3, 3))(nn.Embed(2_000, 8)(tokens)).reshape(-1, 9, 16)
        layers = nn.scan(Block, variable_axes={"params": 0}, split_rngs={"params": True}, length=2)
        return nn.Dense(1, kernel_init=nn.initializers.zeros)(layers()(x, None)[0])[..., 0]


@pytest.mark.long
def test_a_model_with_every_kind_of_leaf_learns_faster_than_by_adam():
    batches = jax.random.randint(jax.random.key(0), (401, 16, 3, 3), 0, 20)
    model = Everything()
    start = model.init(jax.random.key(1), batches[0])

    def loss(params, tokens):
        values = jnp.sin(1.0 * tokens).reshape(-1, 9)
        return jnp.mean((model.apply(params, tokens) - values - values.mean(1)[:, None]) ** 2)

    def end(tx):
        run = ol.play(tx, lambda t, w: jax.grad(loss)(w, batches[t]), start=start, steps=400)
        return loss(ol.eval_params(run.state, run.params), batches[-1])

    assert end(ol.leashed_soap()) < end(ol.leashed_adam()) < loss(start, batches[-1]) / 100
