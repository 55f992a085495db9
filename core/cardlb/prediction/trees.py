"""Boosted trees as plain arrays, so that the proxy can predict without the library that fitted them."""

import functools
import io
import math
import struct
import zipfile
import zlib
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cardlb.distributions import Floats
from cardlb.prediction.features import Features, field_of, is_of_words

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
        """In plain Python: between requests the caches go cold, and each call of NumPy then costs tenfold."""
        places, forest = self._walkable
        row = [-math.inf] * len(places) + [math.inf] * len(places)
        for feature, amount in zip(features.tolist(), struct.iter_unpack("<e6x", features.data), strict=True):
            if (place := places.get(feature >> 16)) is not None:
                row[place] = row[place + len(places)] = amount[0]
        total = 0.0
        for node in forest:
            while type(node) is tuple:
                test, cut, left, right = node
                node = left if row[test] < cut else right
            total += node
        return total

    @functools.cached_property
    def _walkable(self) -> tuple[dict[int, int], list[Any]]:
        """The place of each column, and each tree as nested tuples whose leaves are numbers."""
        arrays = self.tests, self.cuts, self.lefts, self.rights, self.values
        tests, cuts, lefts, rights, values = (array.tolist() for array in arrays)

        def nested(node: int, depth: int) -> Any:
            if lefts[node] == node or depth == DEPTH:
                return values[node]
            return tests[node], cuts[node], nested(lefts[node], depth + 1), nested(rights[node], depth + 1)

        places = {column: place for place, column in enumerate(self.columns.tolist())}
        return places, [nested(root, 0) for root in self.roots.tolist()]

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
