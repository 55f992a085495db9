"""The admin port keeps its routes, their fields and its metrics."""

from .pins import lost


def test_every_route_answers_with_its_status_and_fields(release, restored, configured):
    assert lost(release / "routes.txt", restored["routes"] | configured["routes"]) == []


def test_every_metric_keeps_its_type_and_labels(release, restored, configured):
    assert lost(release / "metrics.txt", restored["metrics"] | configured["metrics"]) == []


def test_no_metric_gains_series_with_other_labels(release, restored, configured):
    """They would be counted twice in a user's sums."""
    pinned = {line for line in (release / "metrics.txt").read_text().splitlines() if "{" in line}
    names = {line.partition("{")[0] for line in pinned}
    now = restored["metrics"] | configured["metrics"]
    assert {line for line in now if line.partition("{")[0] in names} == pinned
