"""What one source's cold amount adds to a job's time, and how sure that is.

Popular models and common openings are warm more often, and may be quick for reasons of their own. So a job's
time is set against how much colder it was on its own backend than it would have been on the others. A policy
that knows nothing of warmth leaves that almost to chance. Not quite: a backend that has just come free has
more likely run a quick model. So a job is also compared only with those of the same value.
"""

from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.warmth.samples import KEEPS, Sample
from cardlb.learning.window import Rows

_LEAST_CONTRASTS = 6  # jobs that were warmer or colder than elsewhere
_WORTH_A_TEST = 2.0  # standard errors, by a quick and rough reckoning
_STAKES = np.array([0.1, 0.25, 0.5, 1, 2])
_MOST_GROUPS, _LEAST_IN_GROUP = 8, 8
_DOUBT_OF_OTHER_CAUSES = 0.2  # it weighs as much as this share of one job
_ROUNDS = 6
_NEARLY_BEST = 1.5  # in log likelihood. Of such entries of `KEEPS` the largest is tried, so that it is tested
_CLEARLY_WORSE = 5.0  # likewise. The entry in force stays until it is


class Jobs(NamedTuple):
    sample: Sample
    seconds: Floats  # at speed 1, less what other sources are known to have added
    estimates: Floats


class Fit(NamedTuple):
    seconds: float  # for each unit of cold amount
    error: float  # the standard error of that
    keeps: int
    at_stake: float  # the mean difference in seconds between a job's own backend and the others


def evidence(jobs: Jobs) -> float:
    """The logarithm of the odds against chance that colder jobs took so much longer. It goes by ranks."""
    sample = jobs.sample
    contrasts, groups = sample.here - sample.elsewhere, np.unique(sample.group, return_inverse=True)[1]
    seconds = _ranks(jobs.seconds)
    # The first suits good estimates, and the second rough ones. With none, the quickest jobs tell most.
    surprises = (
        _ranks(jobs.seconds - jobs.estimates),
        _without(seconds, _ranks(jobs.estimates)),
        np.log(seconds + len(seconds) * 1.02),
    )
    found = 0.0
    for surprise in surprises:
        surprise = surprise - surprise.mean()
        surprise -= _group_means(surprise, groups)
        surprise /= surprise.std() + 1e-300
        terms = contrasts * surprise[:, None]
        scores = terms.sum(axis=0) / np.sqrt((terms**2).sum(axis=0) + 1e-300)
        if scores[best := int(scores.argmax())] > _WORTH_A_TEST:
            found = max(found, _odds_against_chance(sample.cold[:, :, best], sample.odds, surprise))
    return found


def _odds_against_chance(cold: Floats, odds: Floats, surprise: Floats) -> float:
    """Chernoff's bound, if each job might as well have gone to any of the backends that it is compared on."""
    differences = cold[:, 1:] - cold[:, :1]
    gains = surprise[:, None] * differences / np.abs(differences[differences != 0]).mean()
    others = np.exp(np.minimum(_STAKES[:, None, None] * gains, 50)).mean(axis=2)
    return float(-np.log(odds + (1 - odds) * others).sum(axis=1).min())


def fit(jobs: Jobs, present_keeps: int | None = None) -> Fit | None:
    """Least squares, reweighted so that jobs far from the fit hardly count. None if the jobs cannot tell."""
    here, elsewhere, mean = jobs.sample.here, jobs.sample.elsewhere, float(jobs.seconds.mean())
    telling = np.minimum(np.count_nonzero(here != elsewhere, axis=0), np.count_nonzero(here, axis=0))
    columns = np.flatnonzero(telling >= _LEAST_CONTRASTS)
    if not len(columns) or mean <= 0:
        return None
    unit = float(here.max()) or 1.0
    cold = here.T[columns] / unit
    usual = jobs.sample.odds * cold + (1 - jobs.sample.odds) * elsewhere.T[columns] / unit
    groups = np.unique(jobs.sample.group, return_inverse=True)[1]
    of_value = np.array([_group_means(each, groups) for each in cold - usual])
    # For each entry of KEEPS: a row for each job, and a column for each term.
    terms = np.stack(np.broadcast_arrays(cold, usual, of_value, jobs.estimates / mean, 1.0), axis=2)
    counts = np.bincount(groups)
    common = np.argsort(-counts, kind="stable")[: min(_MOST_GROUPS, int(np.sum(counts >= _LEAST_IN_GROUP)))]
    # Each common value may have a time of its own.
    levels = np.broadcast_to(groups[:, None] == common, (*cold.shape, len(common)))
    terms = np.concatenate([terms, levels], axis=2)
    seconds, ridge = jobs.seconds / mean, 1e-6 * np.eye(terms.shape[2])
    # Under good placing a job is cold only if it is so everywhere. Its time is then put down to being cold.
    ridge[1, 1] = ridge[2, 2] = _DOUBT_OF_OTHER_CAUSES
    weights = np.broadcast_to(1 / (1 + (seconds / 3) ** 2), cold.shape)
    for _ in range(_ROUNDS):
        weighted = (terms * weights[:, :, None]).transpose(0, 2, 1)
        inverse = np.linalg.inv(weighted @ terms + ridge)
        factors = inverse @ (weighted @ seconds)[:, :, None]
        errors = seconds - (terms @ factors)[:, :, 0]
        scale = 2 * float(np.median(np.abs(errors), axis=1).min()) + 0.01
        weights = 1 / (1 + (errors / scale) ** 2)
    misfits = -2 * np.log(weights).sum(axis=1)
    of_costs = np.where(factors[:, 0, 0] > 0, misfits, np.inf)  # no cold start makes a job quicker
    best = int(np.flatnonzero(of_costs <= of_costs.min() + _NEARLY_BEST)[-1])
    for place, column in enumerate(columns):
        if KEEPS[column] == present_keeps and misfits[place] <= of_costs.min() + _CLEARLY_WORSE:
            best = place
    influence = (inverse[best, 0] @ weighted[best]) * errors[best]
    rate = float(factors[best, 0, 0]) * mean / unit
    contrast = float(np.abs(here - elsewhere)[:, columns[best]].mean())
    # The first is right if errors differ in size, and the second if the jobs cannot tell the terms apart.
    errors_of_rate = np.sqrt(np.sum(influence**2)), scale / 2 * np.sqrt(abs(inverse[best, 0, 0]))
    error = 1.5 * float(max(errors_of_rate)) * mean / unit  # reweighting makes it look surer than it is
    return Fit(rate, error, KEEPS[columns[best]], rate * contrast)


def _group_means(values: Floats, groups: Rows) -> Floats:
    """For each job. That of a small group is drawn towards zero, or a lone job would explain itself."""
    return np.asarray((np.bincount(groups, values) / (np.bincount(groups) + 2))[groups])


def _ranks(values: Floats) -> Floats:
    """Centred, and equal for equal values."""
    ordered = np.sort(values)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    return np.asarray(ranks - ranks.mean())


def _without(values: Floats, other: Floats) -> Floats:
    return np.asarray(values - other * (values @ other) / (other @ other + 1e-300))
