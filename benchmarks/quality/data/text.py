"""The King James Bible, WordNet's definitions, and the quotations of `fortune`."""

import collections
import functools
import re
import subprocess

import numpy as np

from benchmarks.quality.data.debian import FOLDER, unpacked
from benchmarks.quality.data.splits import Splits, split

ALPHABET = " abcdefghijklmnopqrstuvwxyz,.;:?"
# As printed, with capitals and the end of each verse.
FULL_ALPHABET = ALPHABET + "ABCDEFGHIJKLMNOPQRSTUVWXYZ!'()-\n"
VOCABULARY = 2_000
BOOKS = 66
KINDS_OF_NOUN = 26
TOPICS = ("computers", "songs-poems", "definitions", "science", "politics", "work", "men-women")


@functools.cache
def _verses() -> list[tuple[str, str]]:
    """Each verse's book and text."""
    reader = unpacked("usr/bin/bible", "bible-kjv", "bible-kjv-text")
    command = [reader, "-p", FOLDER / "usr/lib", "-f", "gen1:1-rev22:21"]
    return re.findall(r"^(\d?\D+)\d+:\d+ (.*)$", subprocess.check_output(command, text=True), re.M)


def _windows(text: str, alphabet: str, context: int) -> Splits:
    """Windows that do not overlap, and their next characters."""
    codes = np.array([alphabet.index(c) for c in text if c in alphabet], np.int32)
    windows = codes[: len(codes) - len(codes) % (context + 1)].reshape(-1, context + 1)
    return split(windows[:, :-1], windows[:, 1:], most_held=1_000)


@functools.cache
def bible(testament: str | None = None) -> Splits:
    books, verses = zip(*_verses(), strict=True)
    matthew = books.index("Mat")
    verses = {None: verses, "old": verses[:matthew], "new": verses[matthew:]}[testament]
    return _windows(" ".join(verses).lower(), ALPHABET, 32)


def bible_as_printed() -> Splits:
    return _windows("\n".join(verse for _, verse in _verses()), FULL_ALPHABET, 64)


def bible_prose() -> str:
    return " ".join(verse for _, verse in _verses()[::4])


def _words() -> list[list[int]]:
    """Each verse's words by rank of frequency, from 1. Rare words are left out."""
    verses = [re.findall("[a-z]+", verse.lower()) for _, verse in _verses()]
    counts = collections.Counter(word for verse in verses for word in verse)
    ranks = {word: rank for rank, (word, _) in enumerate(counts.most_common(VOCABULARY - 1), 1)}
    return [[ranks[word] for word in verse if word in ranks] for verse in verses]


def word_pairs() -> Splits:
    """Neighbouring words, labelled 1, and as many pairs drawn apart, labelled 0."""
    words = np.array([word for verse in _words() for word in verse], np.int32)
    strangers = np.random.default_rng(0).permutation(words[1:])
    pairs = np.r_[np.c_[words[:-1], words[1:]], np.c_[words[:-1], strangers]]
    return split(pairs, np.repeat(np.float32([1, 0]), len(strangers)))


def verses_by_book(length: int = 32) -> Splits:
    """The first words of each verse, padded with 0, and its book."""
    padded = np.array([(verse + [0] * length)[:length] for verse in _words()], np.int32)
    books = np.unique([book for book, _ in _verses()], return_inverse=True)[1]
    return split(padded, books.astype(np.int32), most_held=4_000)


def definitions() -> tuple[list[str], np.ndarray]:
    """Of every tenth noun, with its kind: an act, an animal, an artifact and so on."""
    file = unpacked("usr/share/wordnet/data.noun", "wordnet-base")
    kinds, texts = zip(
        *re.findall(r"^\d+ (\d+) n .*?\| ([^;\n]*)", file.read_text(), re.M)[::10], strict=True
    )
    return list(texts), np.array(kinds, np.int32) - 3  # the nouns' numbers start there


def quotations(topics: tuple[str, ...] = TOPICS) -> tuple[list[str], np.ndarray]:
    folder = unpacked("usr/share/games/fortunes", "fortunes")
    groups = [(folder / topic).read_text().split("\n%\n") for topic in topics]
    labels = np.repeat(np.arange(len(topics), dtype=np.int32), [*map(len, groups)])
    return [" ".join(text.split()) for group in groups for text in group], labels


def quotations_prose() -> str:
    return "\n".join(quotations()[0])


def sayings() -> str:
    """Plain English, with no authors' names: much like what a language model has read."""
    return " ".join(text.split(" -- ")[0] for text in quotations(("cookie", "people"))[0])


def quotations_as_printed() -> Splits:
    return _windows(quotations_prose(), FULL_ALPHABET, 32)
