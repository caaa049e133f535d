"""State saved by a release must open, whole, and carry on as it would have then.

Never rewrite a file in checkpoints/. For a new optimizer, add a line to `RELEASED` and run
`python -m tests.test_upgrade`, which writes only the files that are missing.
Each holds `params`, `state`, the `eval_params` of then as `average` (the first eight do not),
and those of 48 steps on as `later`. A few hold the `certificate` of both times, against the start.
"""

from functools import partial
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx, serialization

import optax_leashed as ol
from tests import own_parts as own
from tests.contract.subjects import STEPS, advance, box, gradients, rows, run, start
from tests.contract.test_wrappers import Model

pytestmark = pytest.mark.filterwarnings("ignore:The certificate of this run")

FOLDER = Path(__file__).parent / "checkpoints"
CLIP = optax.clip_by_global_norm(3.0)
CHAIN = optax.chain(CLIP, optax.trace(0.5), ol.leashed_adam(initial_wealth=1e-3, weight_decay=0.01))
GROUPS = {
    "b": ol.with_averaging(optax.adam(0.01), power=2.0),
    "w": ol.leashed_adam(initial_wealth=1e-3),
    "none": ol.leashed(),
}
PARTITION = optax.partition(GROUPS, {"b": "b", "w": "w"})
PROVEN = {
    "0.1-leashed": ol.leashed(k=0.5),
    "0.1-leashed-leaf": ol.leashed(k=0.5, granularity="leaf"),
    "0.1-leashed-coordinate": ol.leashed(k=0.5, granularity="coordinate"),
    "0.1-bounded": ol.bounded(box),
    "0.1-bounded-curvature": ol.track_regret(ol.bounded(box, adapt_to_curvature=True)),
    "0.1-leashed-options": ol.track_regret(
        ol.with_averaging(ol.leashed(k=0.5, norm=1.5, restart_factor=100.0))
    ),
}
RELEASED = PROVEN | {
    "0.1-leashed_adam": ol.leashed_adam(),
    "0.1-tune_scale": ol.tune_scale(optax.sgd(1.0, 0.9)),
    "0.1-chain": CHAIN,
    "0.1-partition": PARTITION,
    "0.1-wrapped": optax.MultiSteps(
        optax.inject_hyperparams(ol.leashed_adam)(initial_wealth=1e-3), 5
    ),
    "0.1-bfloat16": ol.leashed_adam(initial_wealth=1e-3),
    "0.1-orbax": optax.chain(CLIP, PARTITION),
}
# Every ready-made optimizer, in each layout that its state can have.
PROVEN_0_2 = {name.replace("0.1", "0.2"): tx for name, tx in PROVEN.items()} | {
    "0.2-online_to_batch": ol.online_to_batch(
        ol.leash(ol.tanh_betting(), k=0.5, lean=True), interpolation=1.0
    ),
    "0.2-online_to_batch-tracked": ol.track_regret(ol.online_to_batch(ol.leashed(k=0.5))),
}
TUNED_0_2 = {
    "0.2-leashed_adam": ol.leashed_adam(),
    "0.2-leashed_adam-no-momentum": ol.leashed_adam(momentum=False, b1=0.8),
    "0.2-leashed_adam-bfloat16": ol.leashed_adam(),
    "0.2-tune_scale": ol.tune_scale(optax.sgd(1.0, 0.9)),
    "0.2-chain": CHAIN,
}
FIXED_WEALTH = {
    "0.2-leashed_cocob": ol.leashed_cocob(),
    "0.2-leashed_cocob-tracked": ol.track_regret(ol.leashed_cocob(total_steps=80)),
    "0.2-leashed_cocob-bfloat16": ol.leashed_cocob(),
    "0.2-leashed_cocob-decay": ol.leashed_cocob(weight_decay=0.01),
}
PROVEN_0_3 = {name.replace("0.2", "0.3"): tx for name, tx in PROVEN_0_2.items()} | {
    "0.3-with_fading": ol.track_regret(
        ol.with_fading(ol.leash(ol.tanh_betting(), k=0.5, lean=True), memory=20)
    ),
}
NETWORKS_0_3 = {
    name.replace("0.2", "0.3"): tx for name, tx in (TUNED_0_2 | FIXED_WEALTH).items()
} | {
    # This one was `track_regret(leash(earned_betting(), k=0.5, steady=True))`.
    "0.3-earned_betting": ol.track_regret(ol.leashed_cocob(k=0.5)),
    "0.3-leashed_cocob-memory": ol.track_regret(ol.leashed_cocob(memory=20)),
    "0.3-leashed_adam-memory": ol.leashed_adam(memory=20),
    "0.3-leashed_soap": ol.leashed_soap(),
    "0.3-leashed_soap-one-side": ol.leashed_soap(max_side=4, memory=20),
    "0.3-leashed_soap-bfloat16": ol.leashed_soap(),
    "0.3-scale_by_soap": optax.chain(ol.scale_by_soap(), optax.scale_by_learning_rate(0.01)),
}
BETTORS = FIXED_WEALTH | {n: tx for n, tx in NETWORKS_0_3.items() if "cocob" in n or "earned" in n}
TUNED_0_3 = {name: tx for name, tx in NETWORKS_0_3.items() if name not in BETTORS}
PROVEN |= PROVEN_0_2 | PROVEN_0_3
RELEASED |= PROVEN_0_2 | TUNED_0_2 | FIXED_WEALTH | PROVEN_0_3 | NETWORKS_0_3
# Its params are so far out that the decay outweighs any gradient, as AdamW's would.
WITHOUT_DECAY = {"0.3-leashed_cocob-decay": ol.leashed_cocob()}


def load(name, target=None):
    if "orbax" not in name:
        return serialization.msgpack_restore((FOLDER / f"{name}.msgpack").read_bytes())
    with ocp.PyTreeCheckpointer() as checkpointer:
        if target is not None:
            return checkpointer.restore(FOLDER / name, target)
        # As NumPy arrays, since JAX's versions name the CPU differently.
        layout = checkpointer.metadata(FOLDER / name).item_metadata.tree
        as_numpy = jax.tree.map(lambda _: ocp.RestoreArgs(restore_type=np.ndarray), layout)
        return checkpointer.restore(FOLDER / name, restore_args=as_numpy)


@partial(jax.jit, static_argnums=0)  # fixtures of several releases share an optimizer
def carry_on(tx, params, state):
    params, state = advance(tx, params, state, gradients(1))
    return ol.eval_params(state, params)


def assert_carries_on(average, saved, least=0.0):
    """A heuristic's path may change, but these gradients push every param the same way.

    Under `memory`, a param that then moved less than `least` was as far out as it would go.
    """
    then, later = (optax.tree.sub(x, average_then(saved)) for x in (saved["later"], average))
    later = jax.tree.map(lambda old, new: np.where(abs(old) < least, old, new), then, later)
    chex.assert_trees_all_equal(*jax.tree.map(np.sign, optax.tree.cast((then, later), float)))


def average_then(saved):
    if "average" in saved:
        return saved["average"]
    state = saved["state"]["inner"]
    lag = state.get("lag") or state.get("inner", {}).get("lag")
    return optax.tree.add(saved["params"], lag) if lag else saved["params"]


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_checkpoint_opens_and_continues(name):
    tx, saved = RELEASED[name], load(name)
    params = jax.device_put(saved["params"])
    state = ol.upgrade(saved["state"], tx, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, tx.init(params))
    chex.assert_trees_all_equal(ol.eval_params(state, params), average_then(saved))
    later = carry_on(WITHOUT_DECAY.get(name, tx), params, state)
    if name in PROVEN and "bfloat16" not in name:
        chex.assert_trees_all_close(later, saved["later"], rtol=1e-3, atol=1e-3)
    else:
        assert_carries_on(later, saved, 0.2 * (name == "0.3-leashed_soap-one-side"))
    if name in ("0.1-partition", "0.1-orbax"):  # this group is no heuristic
        chex.assert_trees_all_close(later["b"], saved["later"]["b"], rtol=1e-3, atol=1e-3)
    for current in (state, serialization.msgpack_restore(serialization.to_bytes(state))):
        chex.assert_trees_all_equal(ol.upgrade(current, tx, params), state)


@pytest.mark.parametrize("name", RELEASED)
def test_without_upgrade_a_checkpoint_is_refused(name):
    tx, saved = RELEASED[name], load(name)
    fresh = tx.init(saved["params"])
    if name in PROVEN:
        with pytest.raises(ValueError, match=r"radius|phase|rounding|total_weight"):
            serialization.from_state_dict(fresh, saved["state"])
    elif name in BETTORS:
        with pytest.raises(ValueError, match=r"bettors|facts"):
            serialization.from_state_dict(fresh, saved["state"])
    elif name in TUNED_0_2:
        with pytest.raises(ValueError, match="last_jump"):
            serialization.from_state_dict(fresh, saved["state"])
    elif name in TUNED_0_3:
        with pytest.raises(ValueError, match=r"glide|covered"):
            serialization.from_state_dict(fresh, saved["state"])
    elif "orbax" in name:
        with pytest.raises(ValueError, match="lag"):
            load(name, saved | {"state": fresh})
    else:
        with pytest.raises(ValueError, match="lag"):
            serialization.from_state_dict(fresh, saved["state"])


@pytest.mark.parametrize("name", ["0.1-nnx", "0.1-orbax-nnx"])
def test_a_released_nnx_optimizer_opens_and_continues(name):
    saved, model = load(name), Model()
    optimizer = nnx.Optimizer(model, CHAIN, wrt=nnx.Param)
    nnx.update(
        model, jax.tree.map(lambda _, leaf: jax.tree.leaves(leaf)[0], start(), saved["params"])
    )
    with pytest.raises(ValueError, match=r"lag|not available in state"):
        if "orbax" in name:
            load(name, saved | {"state": nnx.state(optimizer)})
        else:
            nnx.replace_by_pure_dict(nnx.state(optimizer), saved["state"])
    state = ol.upgrade(saved["state"]["opt_state"], CHAIN, nnx.state(model, nnx.Param))
    nnx.update(optimizer.opt_state, nnx.state(state))

    def average():
        return nnx.to_pure_dict(ol.eval_params(optimizer, nnx.state(model, nnx.Param)))

    @nnx.jit
    def step(model, optimizer, slope):
        grads = nnx.grad(lambda m: (m.b * slope["b"]).sum() + (m.w * slope["w"]).sum())(model)
        optimizer.update(model, grads)

    chex.assert_trees_all_equal(average(), saved["average"])
    for t in range(STEPS):
        step(model, optimizer, rows(gradients(1), t))
    assert_carries_on(average(), saved)


@pytest.mark.parametrize("name", ["0.2-online_to_batch-tracked", "0.3-online_to_batch-tracked"])
def test_the_certificate_of_online_to_batch_goes_on(name):
    tx, saved = RELEASED[name], load(name)
    state = ol.upgrade(saved["state"], tx, saved["params"])
    later = jax.jit(advance, static_argnums=0)(tx, saved["params"], state, gradients(1))[1]
    found = [ol.certificate(each, comparator=start()) for each in (state, later)]
    np.testing.assert_allclose(found, [saved["certificate"], saved["later_certificate"]], rtol=1e-3)


def test_a_faded_leashed_keeps_its_regret_and_says_that_its_bound_is_gone():
    tx = ol.track_regret(ol.with_fading(ol.leashed(k=0.5), memory=20))
    saved = load("0.3-with_fading-leashed")
    with pytest.warns(UserWarning, match="`bound` is now infinite"):
        state = ol.upgrade(saved["state"], tx, params := saved["params"])
    found = ol.certificate(state, comparator=start(), params=params)
    np.testing.assert_allclose(found, saved["certificate"] * [1, np.inf, 1], rtol=1e-4)
    assert ol.diagnostics(state)["hint"] == pytest.approx(4, rel=0.1)  # as the gradients' norms are
    chex.assert_trees_all_close(carry_on(tx, params, state), saved["later"], atol=0.1)


def innermost(state):
    return innermost(state["inner"]) if "inner" in state else state


@pytest.mark.parametrize(("scale", "least", "most"), [(1.0, 19.0, 20.0), (1e-3, 0.019, 0.02)])
def test_leashed_cocob_goes_on_from_the_wealth_that_it_had(scale, least, most):
    saved, tx = load("0.2-leashed_cocob"), ol.leashed_cocob()
    old = innermost(saved["state"])
    old["wealth"] = jax.tree.map(lambda leaf: np.full_like(leaf, 19.2 * scale), old["wealth"])
    state = ol.upgrade(saved["state"], tx, saved["params"])
    state = jax.jit(tx.update)(rows(gradients(), 0), state, saved["params"])[1]
    assert least < ol.diagnostics(state)["wealth"] < most


def test_its_hints_and_master_weights_are_carried_over():
    saved = load("0.3-leashed_cocob-bfloat16")
    old, new = saved["state"], ol.upgrade(saved["state"], ol.leashed_cocob(), saved["params"]).inner
    chex.assert_trees_all_equal(jax.tree.map(jnp.imag, new.mean), old["inner"]["fine_params"])
    chex.assert_trees_all_close(
        optax.tree.scale(STEPS + 1, new.bettors.hint), innermost(old)["hint"]
    )


@pytest.mark.parametrize("name", ["0.2-leashed_cocob-tracked", "0.3-leashed_cocob-tracked"])
def test_a_tracked_leashed_cocob_keeps_its_excess_loss_and_says_that_its_bound_is_gone(name):
    tx, saved = ol.track_regret(ol.leashed_cocob()), load(name)
    with pytest.warns(UserWarning, match="`bound` is now infinite"):
        state = ol.upgrade(saved["state"], tx, saved["params"])
    # The fixture's losses are linear, so their weighted mean is what the certificate speaks of.
    weights = np.arange(1, STEPS + 1) / (STEPS * (STEPS + 1) / 2)
    slope = jax.tree.map(lambda leaf: np.tensordot(weights, leaf, 1), gradients())
    near, far = (ol.certificate(state, comparator=optax.tree.scale(c, start())) for c in (1, 1e4))
    gain = optax.tree.vdot(slope, optax.tree.scale(1e4 - 1, start()))
    assert near.excess_loss - far.excess_loss == pytest.approx(float(gain), rel=1e-3)
    then = optax.tree.vdot(slope, optax.tree.sub(saved["average"], start()))
    assert near.excess_loss == pytest.approx(float(then), rel=0.2) and near.bound == np.inf
    later = jax.jit(advance, static_argnums=0)(tx, saved["params"], state, gradients(1))[1]
    assert ol.certificate(later, comparator=start()).excess_loss < near.excess_loss


def test_the_loss_of_a_tracked_leashed_cocob_goes_on_falling():
    tx, saved = ol.track_regret(ol.leashed_cocob()), load("0.2-leashed_cocob-tracked")
    params = jax.device_put(saved["params"])
    state = ol.upgrade(saved["state"], tx, params)
    target = optax.tree.add(params, optax.tree.sub(params, start()))

    def step(carry, _):
        updates, state = tx.update(optax.tree.sub(carry[0], target), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        error = optax.tree.norm(optax.tree.sub(ol.eval_params(state, params), target))
        return (params, state), error

    errors = jax.lax.scan(step, (params, state), length=200)[1]
    assert errors.argmax() == 0 and errors[-1] < 0.1 * errors[0]


def test_the_certificate_of_a_stack_with_no_average_starts_afresh_and_says_so():
    tx, saved = RELEASED["0.3-earned_betting"], load("0.3-earned_betting")
    with pytest.warns(UserWarning, match="starts afresh"):
        state = ol.upgrade(saved["state"], tx, saved["params"])
    state = jax.jit(advance, static_argnums=0)(tx, saved["params"], state, gradients(1))[1]
    regret, bound, _ = ol.certificate(state, radius=10.0)
    assert 0 < regret <= bound < np.inf


def test_a_stack_whose_bettor_was_a_magnitude_keeps_its_average():
    saved, tx = load("0.3-leashed_cocob"), ol.leashed_cocob()
    outer = saved["state"]["inner"]
    outer["inner"] = {"magnitude": outer["inner"], "direction": {"point": saved["params"]}}
    state = ol.upgrade(saved["state"], tx, saved["params"])
    chex.assert_trees_all_equal(ol.eval_params(state, saved["params"]), saved["average"])
    assert_carries_on(carry_on(tx, saved["params"], state), saved)


def test_a_tracked_state_needs_a_tracked_optimizer():
    saved = load("0.3-leashed_cocob-tracked")
    with pytest.raises(ValueError, match="tracked"):
        ol.upgrade(saved["state"], ol.leashed_cocob(), saved["params"])


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(RELEASED.keys() - PROVEN.keys()))
def test_a_network_optimizer_goes_on_to_a_minimum_that_lies_ahead(name):
    tx, saved = (RELEASED | WITHOUT_DECAY)[name], load(name)
    params = jax.device_put(saved["params"])
    errors = errors_on_the_way(tx, params, ol.upgrade(saved["state"], tx, params))
    assert errors.argmax() < 5 and errors[-1] < 0.1 * errors[0]


@partial(jax.jit, static_argnums=0)
def errors_on_the_way(tx, params, state):
    target = jax.tree.map(lambda leaf: leaf.astype(float) - 0.5, params)

    def step(carry, _):
        updates, state = tx.update(optax.tree.sub(carry[0], target), carry[1], carry[0])
        error = optax.tree.norm(optax.tree.sub(ol.eval_params(carry[1], carry[0]), target))
        return (optax.apply_updates(carry[0], updates), state), error

    return jax.lax.scan(step, (params, state), length=1_000)[1]


def test_upgraded_state_is_sharded_like_the_params():
    mesh, saved = jax.make_mesh((8,), ("x",), (jax.sharding.AxisType.Auto,)), load("0.1-chain")
    params = jax.device_put(saved["params"], jax.NamedSharding(mesh, jax.P("x")))
    state = ol.upgrade(saved["state"], CHAIN, params)
    matrices = [leaf for leaf in jax.tree.leaves(state) if leaf.ndim == 2]
    assert [leaf.sharding.is_equivalent_to(params["w"].sharding, 2) for leaf in matrices] == [
        True
    ] * 5
    alone = jax.device_put(saved["params"])
    expected = carry_on(CHAIN, alone, ol.upgrade(saved["state"], CHAIN, alone))
    chex.assert_trees_all_close(carry_on(CHAIN, params, state), expected, atol=1e-3, rtol=1e-3)


def test_a_key_of_another_stage_may_come_as_raw_data():
    tx = optax.chain(optax.add_noise(0.1, 0.5, key=0), ol.leashed())
    noise, ours = tx.init(start())
    saved = [{"count": 0, "rng_key": np.asarray(jax.random.key_data(jax.random.key(5)))}, ours]
    assert ol.upgrade(saved, tx, start())[0] == noise._replace(rng_key=jax.random.key(5))


MISMATCHES = {
    "should hold": lambda saved: (saved, CHAIN, start()),
    r"saved\['inner'\]` holds \['inner', 'lag', 'steps'\]": lambda saved: (
        saved["state"]["2"],
        ol.leashed(),
        start(),
    ),
    r"holds \['b', 'w'\], but should hold \['w'\]": lambda saved: (
        saved["state"],
        CHAIN,
        {"w": start()["w"]},
    ),
    r"has shape \(8,\), but should have \(2,\)": lambda saved: (
        saved["state"],
        CHAIN,
        start() | {"b": jnp.ones(2)},
    ),
    "should be an array": lambda saved: (saved["state"], CHAIN, jnp.ones(2)),
    "is one value": lambda saved: (serialization.to_bytes(saved["state"]), CHAIN, start()),
    "would lose digits": lambda saved: (jax.tree.map(np.float64, saved["state"]), CHAIN, start()),
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_state_that_does_not_fit_is_refused(message):
    with pytest.raises(ValueError, match=message):
        ol.upgrade(*MISMATCHES[message](load("0.1-chain")))


def test_the_average_of_a_direction_is_rebuilt_around_the_direction():
    tx = ol.dimension_free(ol.leash(ol.coin_betting()), ol.leashed_adam(initial_wealth=0.01))
    params, state = run(tx, start(), gradients())
    saved = serialization.to_state_dict(state)
    direction = saved["inner"]["direction"]
    pull = direction["inner"]["inner"]
    lag = optax.tree.sub(pull["mean"], direction["position"])
    inner = load("0.1-leashed_adam")["state"]["inner"]["inner"]
    direction["inner"]["inner"] = {"lag": lag, "steps": pull["window"]["steps"], "inner": inner}
    found = ol.upgrade(saved, tx, params).inner.direction.inner.inner.mean
    chex.assert_trees_all_close(found, pull["mean"], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "inner"),
    [("0.3-leashed_adam", ol.leashed_adam()), ("0.3-scale_by_soap", ol.scale_by_soap())],
)
def test_a_heuristic_that_was_a_part_of_a_stack_opens(name, inner):
    saved, tx = load(name), own.idle(inner)
    alone = ol.upgrade(saved["state"], RELEASED[name], saved["params"])
    old = saved["state"].get("0", saved["state"])
    state = ol.upgrade(old | {"inner": {"inner": old["inner"]}}, tx, saved["params"])
    chex.assert_trees_all_equal(jax.tree.leaves(state.inner.inner.inner), jax.tree.leaves(alone))


def test_a_tuner_of_no_params_opens():
    def emptied(node):
        is_tree = isinstance(node, dict) and node.keys() == {"b", "w"}
        return (
            {}
            if is_tree
            else {k: emptied(v) for k, v in node.items()}
            if isinstance(node, dict)
            else node
        )

    for name in ("0.1-leashed_adam", "0.2-leashed_adam", "0.3-leashed_adam"):
        state = ol.upgrade(emptied(load(name)["state"]), ol.leashed_adam(), {})
        chex.assert_trees_all_equal(state, ol.leashed_adam().init({}))


def test_a_tuners_master_weights_and_winnings_are_carried_over():
    saved = load("0.3-leashed_adam-bfloat16")
    old, new = (
        saved["state"]["inner"],
        ol.upgrade(saved["state"], ol.leashed_adam(), saved["params"]).inner,
    )
    chex.assert_trees_all_equal(jax.tree.map(jnp.imag, new.mean), old["fine_params"])
    chex.assert_trees_all_equal(
        (new.displacement, new.base.momentum), (old["covered"], old["base"]["momentum"])
    )
    assert new.earnings.won == old["earnings"]["won"]


if __name__ == "__main__":
    for name, tx in RELEASED.items():
        if "orbax" not in name and not (file := FOLDER / f"{name}.msgpack").exists():
            first = optax.tree.cast(start(), jnp.bfloat16 if "bfloat16" in name else None)
            params, state = run(tx, first, gradients())
            contents = {"params": params, "state": state, "later": carry_on(tx, params, state)}
            contents["average"] = ol.eval_params(state, params)
            file.write_bytes(serialization.to_bytes(contents))
