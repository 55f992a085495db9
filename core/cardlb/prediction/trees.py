"""Boosted trees as plain arrays, so that the proxy can predict without the library that fitted them."""

import functools
import io
import math
import zipfile
import zlib
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cardlb.distributions import Floats
from cardlb.prediction.features import Features, amounts_of, field_of, identities, is_of_words

Array = NDArray[Any]
DEPTH = 6


class TrainingSet(NamedTuple):
    features: list[Features]
    seconds: Floats
    baselines: Floats  # what each job would be estimated at without the trees
    weights: Floats
    upto: int  # how many examples there had ever been


@dataclass(frozen=True, eq=False)
class Trees:
    """They give the logarithm of a factor on a job's baseline. A leaf is a node that leads to itself."""

    columns: Array  # the identities of the features that they read, in order
    gains: Array  # how much each has explained
    roots: Array
    tests: Array  # each node's column; plus the number of columns if a job without it goes right
    cuts: Array  # below which a job goes left
    lefts: Array
    rights: Array
    values: Array

    def log_factor(self, features: Features) -> float:
        count, found = len(self.columns), identities(features)
        places = self.columns.searchsorted(found)
        known = self.columns.take(places, mode="clip") == found
        row = np.full((2, count), math.inf, np.float32)
        row[0] = -math.inf
        row[:, places[known]] = amounts_of(features[known])
        # Deciding every node at once takes fewer calls of NumPy than walking down, and they are the cost.
        nodes, following = self.roots, np.where(row.take(self.tests) < self.cuts, self.lefts, self.rights)
        for _ in range(DEPTH):
            nodes = following.take(nodes)
        return float(self.values.take(nodes).sum())

    @functools.cached_property
    def worded(self) -> frozenset[int]:
        """The hashes of the fields whose words they read."""
        return frozenset(map(field_of, self.columns[is_of_words(self.columns)].tolist()))

    @functools.cached_property
    def shares(self) -> dict[int, float]:
        """Of what they explain, by the hash of each field's name, from the largest."""
        totals: dict[int, float] = {}
        for column, gain in zip(self.columns.tolist(), (self.gains / self.gains.sum()).tolist(), strict=True):
            totals[field_of(column)] = totals.get(field_of(column), 0) + gain
        return dict(sorted(totals.items(), key=lambda entry: -entry[1]))

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        np.savez_compressed(file, **{field.name: getattr(self, field.name) for field in fields(self)})
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Trees":
        """Raises ValueError unless they can be used."""
        try:
            with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
                trees = cls(*(arrays[field.name] for field in fields(cls)))
            nodes = np.concatenate([trees.roots, trees.lefts, trees.rights])
            for column in (trees.tests, trees.cuts, trees.lefts, trees.rights, trees.values):
                column.take(nodes)
            np.empty(2 * len(trees.columns)).take(trees.tests)
            if math.isfinite(trees.values.sum() + trees.log_factor(np.zeros(1, np.uint64))):
                return trees
        except (LookupError, TypeError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
            pass
        raise ValueError("its trees are damaged")
