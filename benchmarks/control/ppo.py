"""PPO (Schulman et al., 2017) on a Gymnax environment, as one pure function of a key."""

from typing import Any, NamedTuple

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp
import optax

ENVS, HORIZON, EPOCHS, BATCHES = 8, 64, 4, 4
STEPS_A_ROLLOUT = EPOCHS * BATCHES
STRETCHES = 10  # of the run, each scored apart
DISCOUNT, TRACE, CLIP, ENTROPY = 0.99, 0.95, 0.2, 0.01


class Tower(nn.Module):
    outputs: int
    gain: float

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for _ in range(2):
            x = nn.tanh(nn.Dense(64, kernel_init=nn.initializers.orthogonal(2**0.5))(x))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.orthogonal(self.gain))(x)


class Agent(nn.Module):
    actions: int

    @nn.compact
    def __call__(self, seen: jax.Array) -> tuple[jax.Array, jax.Array]:
        logits = Tower(self.actions, 0.01, name="actor")(seen)
        return nn.log_softmax(logits), Tower(1, 1.0, name="critic")(seen)[..., 0]


class Sample(NamedTuple):
    seen: jax.Array
    action: jax.Array
    log_chance: jax.Array
    value: jax.Array
    advantage: jax.Array


def _chosen(log_chances: jax.Array, action: jax.Array) -> jax.Array:
    return jnp.take_along_axis(log_chances, action[..., None], -1)[..., 0]


def advantages(rewards: jax.Array, ends: jax.Array, values: jax.Array, last: jax.Array) -> Any:
    """Generalised advantage estimates. The first axis is time."""

    def back(later: Any, now: Any) -> Any:
        (advantage, next_value), (reward, end, value) = later, now
        advantage = reward - value + DISCOUNT * ~end * (next_value + TRACE * advantage)
        return (advantage, value), advantage

    return jax.lax.scan(back, (0 * last, last), (rewards, ends, values), reverse=True)[1]


def _loss(params: Any, agent: Agent, batch: Sample) -> jax.Array:
    log_chances, value = agent.apply(params, batch.seen)
    odds = jnp.exp(_chosen(log_chances, batch.action) - batch.log_chance)
    gain = jax.nn.standardize(batch.advantage)
    surrogate = jnp.minimum(odds * gain, jnp.clip(odds, 1 - CLIP, 1 + CLIP) * gain)
    entropy = -(jnp.exp(log_chances) * log_chances).sum(-1)
    misfit = optax.l2_loss(value, batch.value + batch.advantage)
    return (0.5 * misfit - surrogate - ENTROPY * entropy).mean()


def train(tx: optax.GradientTransformation, name: str, rollouts: int, key: jax.Array) -> jax.Array:
    """The mean return of the episodes that ended in each stretch of the run."""
    env, rules = gymnax.make(name)
    agent, tx = Agent(env.num_actions), optax.chain(optax.clip_by_global_norm(0.5), tx)

    def collect(params: Any, world: Any, key: jax.Array) -> Any:
        def act(world: Any, key: jax.Array) -> Any:
            (seen, hidden, earned), keys = world, jax.random.split(key, ENVS + 1)
            log_chances, value = agent.apply(params, seen)
            action = jax.random.categorical(keys[0], log_chances)
            step = jax.vmap(env.step, (0, 0, 0, None))
            after, hidden, reward, *stops, _ = step(keys[1:], hidden, action, rules)
            end, earned = jnp.stack(stops).any(0), earned + reward
            sample = Sample(seen, action, _chosen(log_chances, action), value, reward)
            return (after, hidden, ~end * earned), (sample, reward, end, end * earned)

        world, (samples, rewards, ends, returns) = jax.lax.scan(
            act, world, jax.random.split(key, HORIZON)
        )
        found = advantages(rewards, ends, samples.value, agent.apply(params, world[0])[1])
        samples = jax.tree.map(
            lambda x: jax.lax.collapse(x, 0, 2), samples._replace(advantage=found)
        )
        return world, samples, jnp.array([returns.sum(), ends.sum()])

    def rollout(carry: Any, key: jax.Array) -> Any:
        (params, state, world), keys = carry, jax.random.split(key, EPOCHS + 1)
        world, samples, tally = collect(params, world, keys[0])
        orders = jax.vmap(lambda key: jax.random.permutation(key, ENVS * HORIZON))(keys[1:])

        def learn(carry: Any, rows: jax.Array) -> Any:
            params, state = carry
            grads = jax.grad(_loss)(params, agent, jax.tree.map(lambda x: x[rows], samples))
            updates, state = tx.update(grads, state, params)
            return (optax.apply_updates(params, updates), state), None

        learned, _ = jax.lax.scan(learn, (params, state), orders.reshape(STEPS_A_ROLLOUT, -1))
        return (*learned, world), tally

    start, first, rest = jax.random.split(key, 3)
    seen, hidden = jax.vmap(env.reset, (0, None))(jax.random.split(start, ENVS), rules)
    # A seed at a time: the batched QRs of the orthogonal start can deadlock on CPU.
    params = jax.custom_batching.sequential_vmap(agent.init)(first, seen)
    carry = params, tx.init(params), (seen, hidden, jnp.zeros(ENVS))
    tallies = jax.lax.scan(rollout, carry, jax.random.split(rest, rollouts))[1]
    returns, episodes = tallies.reshape(STRETCHES, -1, 2).sum(1).T
    return returns / episodes
