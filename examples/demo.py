"""Trains a small GPT on Python's own source code, with no learning rate, and beside a sweep."""

import argparse
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax.training.train_state import TrainState

import optax_leashed as ol

CHARACTERS, WIDTH, CONTEXT, BATCH, REPORTS = 128, 48, 32, 16, 10
RATES = (3e-3, 1e-2, 3e-2)


class GPT(nn.Module):
    @nn.compact
    def __call__(self, text: jax.Array) -> jax.Array:
        x = nn.Embed(CHARACTERS, WIDTH)(text) + nn.Embed(CONTEXT, WIDTH)(jnp.arange(CONTEXT))
        attention = nn.MultiHeadAttention(2, use_bias=False)
        x += attention(nn.RMSNorm()(x), mask=nn.make_causal_mask(text))
        x += nn.Dense(WIDTH)(nn.gelu(nn.Dense(4 * WIDTH)(nn.RMSNorm()(x))))
        return nn.Dense(CHARACTERS)(nn.RMSNorm()(x))


def windows() -> np.ndarray:
    """The standard library's top-level modules, some 4 MB, in shuffled rows of characters."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = np.frombuffer(b"".join(file.read_bytes() for file in files), np.uint8) % CHARACTERS
    rows = text[: len(text) - len(text) % (CONTEXT + 1)].reshape(-1, CONTEXT + 1)
    return np.random.default_rng(0).permutation(rows).astype(np.int32)


@jax.jit
def loss(params: Any, rows: jax.Array) -> jax.Array:
    logits = GPT().apply(params, rows[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, rows[:, 1:]).mean()


@jax.jit
def advance(state: TrainState, batches: jax.Array) -> TrainState:
    def step(state: TrainState, rows: jax.Array) -> tuple[TrainState, None]:
        return state.apply_gradients(grads=jax.grad(loss)(state.params, rows)), None

    return jax.lax.scan(step, state, batches)[0]


def at_average(state: TrainState) -> Any:
    return ol.eval_params(state, state.params)


def main(steps: int) -> None:
    held_out, training = np.split(windows(), [1024])
    # Until the text runs out, no row is seen twice, so nothing can be memorised.
    stretches = np.resize(training, (REPORTS, steps // REPORTS, BATCH, CONTEXT + 1))
    start, curves = GPT().init(jax.random.key(0), held_out[:1, :-1]), {}

    def train(name: str, tx: Any, scored: Callable = lambda state: state.params) -> TrainState:
        state, curves[name] = TrainState.create(apply_fn=None, params=start, tx=tx), []
        for batches in stretches:
            state = advance(state, batches)
            curves[name].append(float(loss(scored(state), held_out)))
        print(f"{name:17} held-out loss {curves[name][-1]:.3f}", flush=True)
        return state

    print(f"{steps:,} steps each. Losses are in nats a character, for one seed.")
    train("leashed_adam", ol.leashed_adam(), at_average)
    train("leashed_soap", ol.leashed_soap(), at_average)
    train("leashed_cocob", ol.leashed_cocob(), at_average)
    ours = list(curves)
    # The peers are told the length of the run, for a warm-up and a decay.
    schedule = optax.warmup_cosine_decay_schedule(0, 1, steps // 20, steps)
    train("Prodigy", optax.contrib.prodigy(schedule, safeguard_warmup=True))
    for rate in RATES:
        train(f"Adam at {rate:g}", optax.adam(lambda t, rate=rate: rate * schedule(t)))

    best_peer = min(list(curves)[len(ours) :], key=lambda name: curves[name][-1])
    for name in ours:
        ratio = curves[name][-1] / curves[best_peer][-1]
        verdict = "loses to" if ratio > 1 else "beats"
        print(f"{name} {verdict} the best peer, {best_peer}, by {abs(ratio - 1):.1%}")

    print("Under `with_guarantee`, Adam has a regret bound, and says if its rate is far off:")
    for rate in (1e-7, RATES[1], 1e3):
        tx = ol.with_guarantee(optax.adam(lambda t, rate=rate: rate * schedule(t)))
        report = ol.diagnostics(train(f"guaranteed {rate:g}", tx))
        print(f"    base_share {report['base_share']:.2g}", end=", ")
        print(f"leashed_share {report['leashed_share']:.2f}")

    figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
    reported = np.arange(1, REPORTS + 1) * (steps // REPORTS)
    for name, curve in curves.items():
        axes.plot(reported, curve, label=name, linewidth=2.5 if "leashed" in name else 1)
    axes.set(xlabel="step", ylabel="held-out loss, nats a character")
    axes.legend()
    figure.savefig("demo.png", dpi=100)
    print("Saved the curves to demo.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1_000)
    steps = parser.parse_args().steps
    if steps < 20 or steps % REPORTS:
        parser.error(f"--steps must be a multiple of {REPORTS}, and at least 20")
    main(steps)
