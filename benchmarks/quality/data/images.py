"""Images."""

import functools
import gzip

import numpy as np

from benchmarks.quality.data.debian import unpacked
from benchmarks.quality.data.splits import Splits, split, unlabelled, unsplit


def _idx(kind: str, header: int) -> np.ndarray:
    folder = unpacked("usr/share/datasets/fashion-mnist", "dataset-fashion-mnist")
    files = (folder / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k"))
    contents = (gzip.decompress(file.read_bytes())[header:] for file in files)
    return np.frombuffer(b"".join(contents), np.uint8)


@functools.cache
def fashion(white: float = 1.0) -> Splits:
    """Fashion-MNIST pooled to 14 x 14, with pixels from 0 to `white`."""
    blocks = _idx("images-idx3", 16).reshape(-1, 14, 2, 14, 2)
    images = blocks.mean((2, 4), np.float32).reshape(-1, 196) * np.float32(white / 255)
    return split(images, _idx("labels-idx1", 8).astype(np.int32))


def fashion_in_colour() -> Splits:
    """At 28 x 28, in three equal channels that are scaled about as ImageNet's are."""
    grey = _idx("images-idx3", 16).reshape(-1, 28, 28, 1)[:8_000] / np.float32(255)
    labels = _idx("labels-idx1", 8)[:8_000].astype(np.int32)
    return split(np.repeat((grey - 0.45) / 0.225, 3, -1), labels, most_held=1_000)


def fashion_unlabelled() -> Splits:
    return unlabelled(fashion())


def fashion_binary() -> Splits:
    return unlabelled(Splits(*(((x > 0.4).astype(np.float32), y) for x, y in fashion())))


def fashion_thumbnails() -> Splits:
    """Pooled again, to 7 x 7, with pixels from -1 to 1."""
    pooled = (x.reshape(-1, 7, 2, 7, 2).mean((2, 4)).reshape(-1, 49) for x, _ in fashion())
    return Splits(*((2 * x - 1,) * 2 for x in pooled))


def fashion_upside_down() -> Splits:
    return Splits(*((x[:, ::-1].copy(), y) for x, y in fashion()))


def fashion_mislabelled(share: float = 0.7) -> Splits:
    """`share` of the training labels are drawn at random.

    A held-out target is the distribution that its label would be drawn from. The divergence from
    that is the expected held-out loss less its floor, which would hide every difference.
    """
    (images, labels), *held = fashion()
    rng = np.random.default_rng(0)
    drawn = np.where(rng.random(len(labels)) < share, rng.integers(10, size=len(labels)), labels)
    one_hot = np.eye(10, dtype=np.float32)
    blurred = (1 - share) * one_hot + share / 10
    return Splits((images, one_hot[drawn]), *((x, blurred[y]) for x, y in held))


def digits(parts: int = 5) -> Splits:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return split((images / 16).astype(np.float32), labels.astype(np.int32), parts=parts)


def digits_unlabelled() -> Splits:
    return unlabelled(Splits(*((2 * x - 1, y) for x, y in digits())))


def _photograph(name: str, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Places in [-1, 1] squared, and their colours in [-1, 1]."""
    from sklearn.datasets import load_sample_image

    block = 384 // side
    middle = load_sample_image(name)[20:404, 128:512].reshape(side, block, side, block, 3)
    colours = middle.mean((1, 3)).reshape(-1, 3) / 127.5 - 1
    places = np.stack(np.meshgrid(*[np.linspace(-1, 1, side)] * 2), -1).reshape(-1, 2)
    return places.astype(np.float32), colours.astype(np.float32)


def flower_thumbnail() -> Splits:
    return unsplit(*_photograph("flower.jpg", 32))


def pagoda() -> Splits:
    return split(*_photograph("china.jpg", 192))
