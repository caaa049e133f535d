"""Small problems on which a learned step tends to go wrong."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import optax
from jax.random import fold_in, normal

import optax_leashed as ol

KEY = jax.random.key(0)
WEIGHTS = jnp.linspace(-2, 2, 8)


def noise(t, shape, stream=0):
    return normal(fold_in(fold_in(KEY, 100 + stream), t), shape)


def linear_gradient(t, w, present=1.0):
    """Least squares on 8 standard normal features, with noise of 0.3, in batches of 4."""
    x = noise(t, (4, 8)) * present
    return x.T @ (x @ (w - WEIGHTS) - 0.3 * noise(t, (4,), 1)) / 4


def train(tx, gradient, start, steps):
    """The average, and the run."""
    run = ol.play(tx, gradient, start=start, steps=steps)
    return ol.eval_params(run.state, run.params), run


def resume(tx, gradient, params, state, steps):
    def step(carry, t):
        updates, state = tx.update(gradient(t, carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), carry[0]

    (params, state), visited = jax.lax.scan(step, (params, state), jnp.array(steps))
    return params, state, visited


def layers(*widths, unit=1.0):
    shapes = enumerate(pairwise(widths))
    return [(unit * normal(fold_in(KEY, i), (a, b)) / a**0.5, jnp.zeros(b)) for i, (a, b) in shapes]


def network(params, x):
    for weights, bias in params[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ params[-1][0] + params[-1][1]


def curve_loss(params, t, batch=32):
    x = noise(t, (batch, 2))
    return jnp.mean((network(params, x)[:, 0] - jnp.sin(2 * x[:, 0]) * x[:, 1]) ** 2)


def curve_gradient(t, params):
    return jax.grad(curve_loss)(params, t)


def held_out(params):
    return curve_loss(params, 10**6, 2_000)


def fine_tuning_error(tx):
    """A residual network, whose weights of 0.02 must move by 0.001: over its first error."""
    start = [0.02 * noise(i, (64, 64), 2) for i in range(4)]
    truth = [w + 0.001 * noise(i, w.shape, 3) for i, w in enumerate(start)]

    def outputs(weights, x):
        for into, out in zip(weights[::2], weights[1::2], strict=True):
            x = x + jnp.tanh(x @ into * 5) @ out
        return x

    def loss(weights, t, batch=32, spread=0.1):
        x = noise(t, (batch, 64))
        labels = outputs(truth, x) + spread * noise(t, x.shape, 1)
        return jnp.mean((outputs(weights, x) - labels) ** 2)

    found, _ = train(tx, lambda t, w: jax.grad(loss)(w, t), start, 500)
    return loss(found, 10**6, 2_000, 0.0) / loss(start, 10**6, 2_000, 0.0)


def lora_error(tx, boost=16.0):
    """Over the first error, with one factor's updates multiplied by `boost`."""
    change = 0.05 * noise(0, (32, 4), 2) @ noise(1, (4, 32), 2)

    def loss(factors, t):
        return jnp.mean((noise(t, (16, 32)) @ (factors[0] @ factors[1] - change)) ** 2)

    start = [noise(2, (32, 4), 2) / 32**0.5, jnp.zeros((4, 32))]
    tx = optax.chain(tx, optax.masked(optax.scale(boost), [False, True]))
    found, _ = train(tx, lambda t, w: jax.grad(loss)(w, t), start, 1_000)
    return loss(found, 10**6) / loss(start, 10**6)
