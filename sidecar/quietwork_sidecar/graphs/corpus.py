"""Which pages share text, by a sample of their shingles. Those are then compared in full."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quietwork_sidecar.graphs.catalogue import read_catalogue
from quietwork_sidecar.graphs.keeping import while_unchanged
from quietwork_sidecar.graphs.overlap import sampled
from quietwork_sidecar.graphs.samples import read_samples
from quietwork_sidecar.line import Line

Shingles = NDArray[np.int64]


@dataclass
class Corpus:
    sample_sizes: dict[str, int]
    shared: Counter[tuple[str, str]]
    """For pairs of pages, how many sampled shingles those two alone have."""
    boilerplate: set[int]
    """What a template or three pages have is no sign that any two are related."""
    copies: list[list[str]]
    """Groups of pages with the very same words."""

    def is_boilerplate(self, shingles: set[int]) -> bool:
        sample = sampled(shingles)
        return 2 * len(self.boilerplate.intersection(sample)) > len(sample)


@while_unchanged
async def read_corpus(line: Line) -> Corpus:
    pages = (await line.once(read_catalogue)).pages
    samples = await read_samples(line, pages)
    sizes, templates, by_words = {}, [], defaultdict[bytes, list[str]](list)
    for path, page in pages.items():
        _, words, shingles = samples.get(path, ("", b"", b""))
        if page.role == "template":
            templates.append(shingles)
        elif page.is_content and shingles:
            sizes[path] = len(shingles) // 8
            by_words[words].append(path)
    paths = [group[0] for group in by_words.values()]
    every = _joined([samples[path][2] for path in paths])
    twice, thrice = _repeats(every)
    boilerplate = np.union1d(thrice, _joined(templates))
    places = _places_of(np.setdiff1d(twice, boilerplate), every)
    owners = np.searchsorted(np.cumsum([sizes[path] for path in paths]), places, side="right")
    pairs = sorted(zip(owners[1::2].tolist(), owners[::2].tolist(), strict=True))
    return Corpus(
        sample_sizes=sizes,
        shared=Counter((paths[first], paths[second]) for second, first in pairs),
        boilerplate=set(boilerplate.tolist()),
        copies=[group for group in by_words.values() if len(group) > 1],
    )


def _joined(samples: list[bytes]) -> Shingles:
    return np.frombuffer(b"".join(samples), np.int64)


def _repeats(every: Shingles) -> tuple[Shingles, Shingles]:
    """Those that are there at least twice, and at least three times."""
    ordered = np.sort(every)
    return ordered[1:][ordered[1:] == ordered[:-1]], ordered[2:][ordered[2:] == ordered[:-2]]


def _places_of(wanted: Shingles, every: Shingles) -> NDArray[np.intp]:
    """Shingle by shingle, and for each in order."""
    sieve = np.zeros(1 << 20, bool)  # It rules out most at a tenth of the cost of a search.
    sieve[wanted >> 44] = True
    likely = np.flatnonzero(sieve[every >> 44])
    places = likely[np.isin(every[likely], wanted)]
    return places[np.argsort(every[places], kind="stable")]
