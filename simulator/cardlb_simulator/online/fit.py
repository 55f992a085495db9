"""Fits boosted trees with XGBoost. A gamma loss makes them predict the mean, which a queue adds up."""

import json
from typing import Any

import numpy as np
import xgboost
from scipy.sparse import csr_matrix

from cardlb.prediction.features import amounts_of, identities, is_long_text, is_of_words
from cardlb.prediction.trees import DEPTH, Array, TrainingSet, Trees

_MOST_COLUMNS = 600
_LEAST_JOBS_IN_A_COLUMN = 3  # so that what only one request had never gets into the trees
_ROUNDS = 80
_LEAST_UNSEEN_JOBS = 15
_LITTLE_LEFT, _MUCH_LEFT, _SLIGHT_LOSS = 0.2, 0.5, 0.02  # shares of the variance
_SETTINGS = {
    "objective": "reg:gamma",
    "tree_method": "hist",
    "max_bin": 64,
    "grow_policy": "lossguide",
    "max_leaves": 16,
    "max_depth": DEPTH,
    "learning_rate": 0.1,
    "colsample_bynode": 0.5,
    "max_delta_step": 1.5,
    "lambda": 3.0,
    "nthread": 1,
    "verbosity": 0,
}


def fit(training: TrainingSet) -> Trees | None:
    """None if no feature tells the jobs apart."""
    # Below the floor a job holds nobody up, and its ratio to its baseline would be mostly noise.
    ratios = np.maximum(training.seconds, 1e-3 * training.seconds.mean()) / training.baselines
    ratios = ratios.clip(1e-4, 1e4)
    columns, table = _tabulate(training)
    if not len(columns):
        return None
    cheap = ~_words_of_long_texts(training, columns)
    if cheap.any() and not cheap.all() and _suffice(cheap, table, ratios, training.weights):
        columns, table = columns[cheap], table[:, cheap]
    return _export(json.loads(_train(table, ratios, training.weights).save_raw("json")), columns)


def _train(table: csr_matrix, ratios: Array, weights: Array) -> xgboost.Booster:
    data = xgboost.DMatrix(table, ratios, weight=weights, base_margin=np.zeros(len(ratios)), nthread=1)
    least_in_a_leaf = min(max(len(ratios) / 100, 2), 8)
    return xgboost.train(_SETTINGS | {"min_child_weight": least_in_a_leaf}, data, _ROUNDS)


def _words_of_long_texts(training: TrainingSet, columns: Array) -> Array:
    """Which columns those are. Counting them is most of what a request costs the proxy."""
    features = np.concatenate(training.features)
    long_fields = identities(features[is_long_text(features)]) >> np.uint64(16)
    return is_of_words(columns) & np.isin(columns >> np.uint64(16), long_fields)


def _suffice(cheap: Array, table: csr_matrix, ratios: Array, weights: Array) -> bool:
    """Whether trees on the cheap columns do well, or about as well as on all, in jobs that are kept back."""
    unseen = np.arange(len(ratios)) % 4 == 0
    if unseen.sum() < _LEAST_UNSEEN_JOBS:
        return False
    logs = np.log(ratios[unseen])

    def unexplained(part: csr_matrix) -> float:
        booster = _train(part[~unseen], ratios[~unseen], weights[~unseen])
        data = xgboost.DMatrix(part[unseen], base_margin=np.zeros(len(logs)), nthread=1)
        return float(np.var(logs - booster.predict(data, output_margin=True)) / (np.var(logs) + 1e-9))

    left = unexplained(table[:, cheap])
    return left <= _LITTLE_LEFT or (left <= _MUCH_LEFT and left <= unexplained(table) + _SLIGHT_LOSS)


def _tabulate(training: TrainingSet) -> tuple[Array, csr_matrix]:
    features = np.concatenate(training.features)
    rows = np.repeat(np.arange(len(training.features)), [len(each) for each in training.features])
    distinct, places, counts = np.unique(identities(features), return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_COLUMNS]
    common = np.sort(common[counts[common] >= _LEAST_JOBS_IN_A_COLUMN])
    kept = np.isin(places, common)
    cells = amounts_of(features[kept]).astype(np.float32), (rows[kept], common.searchsorted(places[kept]))
    return distinct[common], csr_matrix(cells, (len(training.features), len(common)))


def _export(document: dict[str, Any], columns: Array) -> Trees | None:
    """From XGBoost's documented JSON, in which a leaf's value stands in place of its cut."""
    trees = document["learner"]["gradient_booster"]["model"]["trees"]
    lengths = [len(tree["left_children"]) for tree in trees]
    roots = np.cumsum([0, *lengths[:-1]])

    def joined(name: str) -> Array:
        return np.concatenate([tree[name] for tree in trees])

    starts, nodes, inner = np.repeat(roots, lengths), np.arange(sum(lengths)), joined("left_children") >= 0
    used, tests = np.unique(joined("split_indices")[inner], return_inverse=True)
    if not len(used):
        return None
    all_tests = np.zeros(len(nodes), np.intp)
    all_tests[inner] = tests + len(used) * (joined("default_left")[inner] == 0)
    cuts = joined("split_conditions").astype(np.float32)
    return Trees(
        columns[used],
        np.bincount(tests, joined("loss_changes")[inner]),
        roots,
        all_tests,
        cuts,
        np.where(inner, starts + joined("left_children"), nodes),
        np.where(inner, starts + joined("right_children"), nodes),
        np.where(inner, 0, cuts),
    )
