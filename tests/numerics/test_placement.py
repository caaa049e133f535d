"""Meshes, memory and shapes."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import optax_leashed as ol
from optax_leashed._networks import groups
from tests.contract.subjects import assert_same_path, box, gradients, run, start

TUNERS = {"leashed_adam": ol.leashed_adam(), "tune_scale": ol.tune_scale(optax.adam(1.0))}
TUNERS["leashed_cocob"] = ol.leashed_cocob()
ALL = TUNERS | {
    "leashed": ol.leashed(),
    "leaves": ol.with_averaging(ol.leashed(granularity="leaf", norm=1.5)),
    "bounded": ol.track_regret(ol.bounded(box, adapt_to_curvature=True)),
    "fading": ol.with_fading(ol.leashed(granularity="coordinate"), memory=10),
    "online_to_batch": ol.track_regret(ol.online_to_batch(ol.leash(ol.tanh_betting(), lean=True))),
}
each = pytest.mark.parametrize("tx", ALL.values(), ids=ALL)


@pytest.mark.slow
@each
def test_the_state_may_be_cut_while_the_params_are_whole(tx):
    def train(**notes):
        model = nnx.Linear(8, 16, rngs=nnx.Rngs(0), kernel_metadata=notes)
        optimizer, x = nnx.Optimizer(model, tx, wrt=nnx.Param), np.eye(8, dtype=np.float32)
        gradient = nnx.grad(lambda model: jnp.mean((model(x) - 1) ** 2))
        step = nnx.jit(lambda model, optimizer: optimizer.update(model, gradient(model)))
        for _ in range(25):
            step(model, optimizer)
        found = ol.eval_params(optimizer, nnx.state(model, nnx.Param))
        held = next(x for x in jax.tree.leaves(optimizer.opt_state) if x.shape == (8, 16))
        return found["kernel"][...], model.kernel[...], held

    with jax.set_mesh(jax.make_mesh((4,), ("data",), (AxisType.Explicit,))):
        found = train(out_sharding=(None, None), optimizer_sharding=("data", None))
    assert [x.sharding.is_fully_replicated for x in found] == [True, True, False]
    chex.assert_trees_all_close(jax.device_get(found), train(), atol=1e-5)


@pytest.mark.slow
@each
@pytest.mark.parametrize("shape", [(512, 768), (2, 4)], ids=str)
def test_a_step_that_is_lowered_ahead_of_time_gathers_nothing(tx, shape):
    mesh = jax.make_mesh((4,), ("m",), (AxisType.Auto,))
    cut, params = NamedSharding(mesh, P(None, "m")), jax.ShapeDtypeStruct(shape, jnp.float32)
    state = jax.eval_shape(tx.init, params)
    placed = jax.tree.map(lambda x: cut if x.shape == shape else cut.update(spec=P()), state)
    step = jax.jit(tx.update, in_shardings=(cut, placed, cut), out_shardings=(cut, placed))
    assert "all-gather" not in step.lower(params, state, params).compile().as_text()


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="cannot batch along an explicit axis")
@each
def test_a_scan_inside_a_vmap_along_an_explicit_axis(tx):
    def train(first):
        return ol.play(tx, lambda t, w: w - 3, start=first, steps=30).params

    firsts = np.linspace(0, 1, 40, dtype=np.float32).reshape(2, 4, 5)
    with jax.set_mesh(jax.make_mesh((2,), ("seed",), (AxisType.Explicit,))):
        found = jax.jit(jax.vmap(train))(jax.device_put(firsts, P("seed")))
    np.testing.assert_allclose(jax.device_get(found), jax.vmap(train)(firsts), atol=1e-4)


@pytest.mark.parametrize("name", ["leashed_adam", "leashed_cocob", "leaves", "online_to_batch"])
def test_state_in_the_hosts_memory_can_be_read(name):
    params, state = run(ALL[name], start(), gradients())
    host = jax.sharding.SingleDeviceSharding(jax.devices()[0], memory_kind="pinned_host")
    away = jax.device_put(state, host)
    found = ol.eval_params(away, params)
    assert found["w"].sharding.memory_kind == params["w"].sharding.memory_kind
    chex.assert_trees_all_equal(found, ol.eval_params(state, params))
    chex.assert_trees_all_equal(ol.diagnostics(away), ol.diagnostics(state))


@pytest.mark.parametrize("build", [ol.leashed_adam, ol.leashed_soap, ol.leashed])
def test_init_takes_shapes(build):
    shapes = jax.eval_shape(start)
    chex.assert_trees_all_equal_shapes_and_dtypes(build().init(shapes), build().init(start()))


@each
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_map_params_finds_every_array_that_is_like_the_params(tx, dtype):
    params = optax.tree.cast(start(), dtype)
    state, shapes = tx.init(params), {"b": "(8,)", "w": "(8, 4)"}
    marked = optax.tree.map_params(
        tx, lambda _, shape: shape, state, shapes, transform_non_params=lambda _: "other"
    )
    found = [str(leaf.shape) for leaf in jax.tree.leaves(state)]
    assert jax.tree.leaves(marked) == [x if x in shapes.values() else "other" for x in found]


@pytest.fixture
def one_device(monkeypatch):
    """The tests have 8 devices. With one, a leaf's sums are taken in a joint pass."""
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    groups._sums.clear_cache()
    yield
    groups._sums.clear_cache()


def test_a_joint_pass_gives_the_same_path_and_derivative(request):
    def end(scale):
        params = run(
            ol.leashed_adam(weight_decay=0.1), optax.tree.scale(scale, start()), gradients()
        )[0]
        return optax.tree.sum(params), params

    (_, apart), slope = jax.value_and_grad(end, has_aux=True)(1.0)
    request.getfixturevalue("one_device")
    (_, joint), joint_slope = jax.value_and_grad(end, has_aux=True)(1.0)
    assert_same_path(joint, apart)
    assert float(joint_slope) == pytest.approx(float(slope), rel=1e-3)


@pytest.mark.parametrize("shape", [(0, 3), (), (2, 3), (4_099,), (3, 2**23), (2**25,)], ids=str)
def test_a_joint_pass_loses_no_terms(one_device, shape):
    tree = [jnp.ones(shape), jnp.full(20, 2.0)]

    @jax.jit
    def sums(tree):
        each = groups.Groups(tree, (), groups.zeros(tree))
        return each.sums(lambda x: {"x": x, "squares": x * x}, tree)

    assert optax.tree.sum(sums(tree)) == pytest.approx(2 * np.prod(shape) + 120, rel=1e-6)
