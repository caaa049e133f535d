"""Checkpoints and their tokenizers, from Hugging Face."""

import dataclasses
import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.quality.data.debian import UnavailableError
from benchmarks.quality.data.splits import Splits, split


@functools.cache
def _file(checkpoint: str, name: str) -> str:
    from huggingface_hub import hf_hub_download

    try:
        return hf_hub_download(checkpoint, name)
    except OSError as error:
        raise UnavailableError(
            f"Cannot get {name} of {checkpoint}: it is not in Hugging Face's local cache, and "
            f"huggingface.co did not serve it. Check the network, and that HF_HUB_OFFLINE is "
            f"unset; finished runs are kept. ({type(error).__name__})"
        ) from None


@functools.cache
def config(checkpoint: str) -> dict[str, Any]:
    return json.loads(Path(_file(checkpoint, "config.json")).read_text())


@functools.lru_cache(maxsize=2)
def tensors(checkpoint: str) -> dict[str, np.ndarray]:
    from safetensors.numpy import load_file

    saved = load_file(_file(checkpoint, "model.safetensors"))
    return {name: tensor.astype(np.float32, copy=False) for name, tensor in saved.items()}


def tokenizer(checkpoint: str) -> Any:
    from tokenizers import Tokenizer

    loaded = Tokenizer.from_file(_file(checkpoint, "tokenizer.json"))
    loaded.no_padding()
    loaded.no_truncation()
    return loaded


@dataclasses.dataclass(frozen=True)
class Tokens:
    """Text in a checkpoint's tokens. Only those that occur are kept, and they are renumbered."""

    checkpoint: str
    # One text, whose next tokens are the targets; or many, with their labels.
    read: Callable[[], str | tuple[list[str], np.ndarray]]
    length: int
    training: int  # examples
    held: int  # for validation, and as many for the test

    @functools.cached_property
    def _examples(self) -> tuple[np.ndarray, np.ndarray | None]:
        source, coder = self.read(), tokenizer(self.checkpoint)
        if isinstance(source, str):
            ids, size = np.array(coder.encode(source).ids), self.length + 1
            rows, labels = ids[: len(ids) - len(ids) % size].reshape(-1, size), None
        else:
            coder.enable_truncation(self.length)
            coder.enable_padding(length=self.length)
            rows, labels = np.array([e.ids for e in coder.encode_batch(source[0])]), source[1]
        chosen = np.random.default_rng(0).permutation(len(rows))[: self.training + 2 * self.held]
        return rows[chosen], None if labels is None else labels[chosen]

    def vocabulary(self) -> np.ndarray:
        return np.union1d(self._examples[0], [0])  # padding keeps its number

    def splits(self, renumbered: bool = True) -> Splits:
        rows, labels = self._examples
        rows = (np.searchsorted(self.vocabulary(), rows) if renumbered else rows).astype(np.int32)
        examples = (rows[:, :-1], rows[:, 1:]) if labels is None else (rows, labels)
        return split(*examples, most_held=self.held, parts=3)
