"""The Python sources installed on this machine, a byte a token."""

import functools
import site
import sysconfig
import zlib
from pathlib import Path

import numpy as np

from benchmarks.quality.data.debian import UnavailableError
from benchmarks.quality.data.splits import Examples, Splits

BYTES = 256
_LEAST = 2_000_000  # bytes that a split is drawn from, so that it spans many files
_LONGEST = 100_000  # longer files are often generated tables, and would swamp a held-out split


def _files() -> list[Path]:
    folders = {sysconfig.get_path("stdlib"), *site.getsitepackages()}
    return sorted({file for folder in folders for file in Path(folder).rglob("*.py")})


def _windows(text: bytearray, rows: int, context: int) -> Examples:
    whole = len(text) - len(text) % (context + 1)
    windows = np.frombuffer(text, np.uint8, whole).reshape(-1, context + 1)
    windows = np.random.default_rng(0).permutation(windows)[:rows].astype(np.int32)
    return windows[:, :-1], windows[:, 1:]


@functools.cache
def python_sources(context: int, training: int, held: int) -> Splits:
    """That many windows, which do not overlap, and their next bytes.

    A file's name decides its split, so that a vendored copy goes where its original does.
    """
    rows, texts, seen = (training, held, held), [bytearray() for _ in Splits._fields], set()
    wanted = [n * (context + 1) for n in rows]
    for file in np.random.default_rng(0).permutation(_files()):
        split = {1: 1, 2: 2}.get(zlib.crc32(file.name.encode()) % 20, 0)
        if len(texts[split]) < max(wanted[split], _LEAST) and file.is_file():
            source = file.read_bytes()
            if len(source) <= _LONGEST and source not in seen:
                seen.add(source)
                texts[split] += source
    for name, text, size in zip(Splits._fields, texts, wanted, strict=True):
        if len(text) < size:
            raise UnavailableError(
                f"The {name} split needs {size:,} bytes of Python source, and this Python's "
                f"packages have only {len(text):,} for it. Install more of them."
            )
    return Splits(*(_windows(text, n, context) for text, n in zip(texts, rows, strict=True)))
