"""Fine-tunes all of Pythia-14M on Python's source code, beside Prodigy and a sweep of Adam."""

import argparse
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer
from tqdm import tqdm

import optax_leashed as ol

CHECKPOINT, LAYERS, HEADS, ROTATED_PAIRS = "EleutherAI/pythia-14m", 6, 4, 4
CONTEXT, BATCH, HELD_OUT, REPORTS = 32, 4, 64, 5
RATES = (1e-5, 3e-5, 1e-4, 1e-3)
Params = dict[str, jax.Array]


def download(name: str) -> str:
    try:
        return hf_hub_download(CHECKPOINT, name)
    except OSError as error:
        raise SystemExit(f"Cannot get {name} of {CHECKPOINT} from Hugging Face: {error}") from None


def windows() -> np.ndarray:
    """Some of the standard library's modules, in shuffled rows of tokens."""
    files = sorted(Path(sysconfig.get_path("stdlib")).glob("[a-f]*.py"))
    text = "".join(file.read_text("utf-8") for file in files)
    tokens = Tokenizer.from_file(download("tokenizer.json")).encode(text).ids
    rows = np.resize(tokens, (len(tokens) // (CONTEXT + 1), CONTEXT + 1))
    return np.random.default_rng(0).permutation(rows)


def pythia(params: Params, tokens: jax.Array) -> jax.Array:
    def dense(name: str, x: jax.Array) -> jax.Array:
        return x @ params[f"{name}.weight"].T + params[f"{name}.bias"]

    def norm(name: str, x: jax.Array) -> jax.Array:
        return jax.nn.standardize(x) * params[f"{name}.weight"] + params[f"{name}.bias"]

    def rotated(x: jax.Array) -> jax.Array:
        speeds = 1e-4 ** (np.arange(ROTATED_PAIRS) / ROTATED_PAIRS)
        real, imaginary, rest = jnp.split(x, [ROTATED_PAIRS, 2 * ROTATED_PAIRS], -1)
        turned = (real + 1j * imaginary) * np.exp(1j * np.arange(CONTEXT)[:, None, None] * speeds)
        return jnp.concatenate([turned.real, turned.imag, rest], -1)

    x = params["gpt_neox.embed_in.weight"][tokens]
    for at in (f"gpt_neox.layers.{n}" for n in range(LAYERS)):
        heads = dense(f"{at}.attention.query_key_value", norm(f"{at}.input_layernorm", x))
        query, key, value = jnp.split(heads.reshape(*tokens.shape, HEADS, -1), 3, -1)
        mixed = jax.nn.dot_product_attention(rotated(query), rotated(key), value, is_causal=True)
        hidden = dense(f"{at}.mlp.dense_h_to_4h", norm(f"{at}.post_attention_layernorm", x))
        x += dense(f"{at}.attention.dense", mixed.reshape(x.shape))
        x += dense(f"{at}.mlp.dense_4h_to_h", jax.nn.gelu(hidden, approximate=False))
    return norm("gpt_neox.final_layer_norm", x) @ params["embed_out.weight"].T


@jax.jit
def loss(params: Params, rows: jax.Array) -> jax.Array:
    logits = pythia(params, rows[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, rows[:, 1:]).mean()


gradient = jax.jit(jax.grad(loss))


def main(steps: int) -> None:
    saved = load_file(download("model.safetensors"))
    start = {k: jnp.asarray(v, float) for k, v in saved.items() if k.endswith((".weight", ".bias"))}
    held_out, training = np.split(windows(), [HELD_OUT])
    batches = np.resize(training, (steps, BATCH, CONTEXT + 1))
    first_loss, curves = float(loss(start, held_out)), {}
    print(f"{'the start':16} held-out loss {first_loss:.3f}")

    def train(name: str, tx: Any, scored: Callable = lambda state, params: params) -> Any:
        @jax.jit(donate_argnums=(0, 1))
        def update(params: Params, state: Any, grads: Params) -> tuple[Params, Any]:
            updates, state = tx.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        params, curves[name] = jax.tree.map(jnp.copy, start), [first_loss]
        state = jax.tree.map(jnp.copy, tx.init(params))  # Prodigy's holds the params themselves
        for step, rows in enumerate(tqdm(batches, name, leave=False), 1):
            params, state = jax.block_until_ready(update(params, state, gradient(params, rows)))
            if step % (steps // REPORTS) == 0:
                curves[name].append(float(loss(scored(state, params), held_out)))
        print(f"{name:16} held-out loss {curves[name][-1]:.3f}", flush=True)
        return state

    state = train("leashed_adam", ol.leashed_adam(), jax.jit(ol.eval_params))
    print(f"  It found a step size of {jax.jit(ol.diagnostics)(state)['step_size']:.1e}.")
    # The peers are told the length of the run, for a decay.
    train("Prodigy", optax.contrib.prodigy(optax.cosine_decay_schedule(1.0, steps)))
    for rate in RATES:
        schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps)
        train(f"Adam at {rate:g}", optax.adam(schedule))

    figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
    for name, curve in curves.items():
        width = 2.5 if name == "leashed_adam" else 1
        axes.plot(np.linspace(0, steps, REPORTS + 1), curve, label=name, linewidth=width)
    axes.axhline(first_loss, color="grey", linestyle=":", label="the checkpoint")
    axes.set(xlabel="step", ylabel="held-out loss, nats a token", title=CHECKPOINT)
    axes.legend()
    figure.savefig("fine_tune.png", dpi=100)
    print("Saved the curves to fine_tune.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=150)
    steps = parser.parse_args().steps
    if steps < 20 or steps % REPORTS:
        parser.error(f"--steps must be a multiple of {REPORTS}, and at least 20")
    main(steps)
