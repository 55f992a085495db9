"""Prometheus metrics. Requests are counted in batches, and everything else is read at the scrape."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from cardlb_service.admin.observers import ByPool
from cardlb_service.admin.scaling import view_scaling
from cardlb_service.admin.views import StateView, view_state
from cardlb_service.admin.warmth import WarmthView
from cardlb_service.forwarding.outcome import Outcome, TaskOutcome
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.pool.pool import Pool

# By measured service time. Fixed bounds keep a series comparable while thresholds move.
SIZE_CLASSES = ("0-10ms", "10-100ms", "100ms-1s", "1-10s", "10-100s", "100s+")
SIZE_BOUNDS = (0.01, 0.1, 1, 10, 100)
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 60, 150, 600, 1800)
_TIMES = {
    "wait": "From a request's head until its worker turns to it",
    "service": "From then until the reply ends",
    "response": "Wait and service together",
}
_BY_BACKEND = {
    "work": ("work_seconds", "Work left"),
    "jobs": ("jobs", "Waiting and running jobs"),
    "waiting": ("queued_jobs", "Waiting jobs"),
    "tasks": ("open_tasks", "Tasks that it has accepted, and was not yet seen to end"),
    "requests": ("open_requests", "Open requests, with a slot or without"),
    "healthy": ("healthy", "1 if healthy"),
    "enabled": ("enabled", "0 if drained"),
    "slots": ("slots", "Set or learned slots"),
    "speed": ("speed", "Set or learned speed"),
}
_BY_WARM_SOURCE = {
    "warm_share": ("warm_start_ratio", "Share of recent starts that were warm"),
    "cold_seconds": ("cold_start_seconds", "What a cold start adds to the mean job"),
    "keeps": ("warm_capacity", "Values or texts that a backend keeps"),
}
_SHED = ("too_many_connections", "queue_full", "too_much_work", "queue_timeout", "buffers_full", "too_late")


class _Requests:
    """What has been counted of one pool's requests."""

    def __init__(self) -> None:
        self.statuses: Counter[int] = Counter()
        self.buckets = np.zeros((len(_TIMES), len(SIZE_CLASSES), len(_BUCKETS) + 1), np.int64)
        self.sums = np.zeros((len(_TIMES), len(SIZE_CLASSES)))

    def observe(self, outcomes: list[Outcome]) -> None:
        self.statuses.update([outcome.status for outcome in outcomes if type(outcome) is not TaskOutcome])
        served = [outcome for outcome in outcomes if outcome.served]
        received = np.array([outcome.received_at for outcome in served])
        started = np.array([outcome.started_at for outcome in served], np.float64)
        ended = np.array([outcome.ended_at for outcome in served])
        classes = np.searchsorted(SIZE_BOUNDS, ended - started)
        for index, seconds in enumerate((started - received, ended - started, ended - received)):
            buckets = self.buckets[index]
            cells = np.ravel_multi_index((classes, np.searchsorted(_BUCKETS, seconds)), buckets.shape)
            buckets += np.bincount(cells, minlength=buckets.size).reshape(buckets.shape)
            self.sums[index] += np.bincount(classes, seconds, len(SIZE_CLASSES))


class Metrics(Collector):
    """The series of a named pool have the label `pool`, and those of the default one do not."""

    def __init__(self, proxy: Proxy) -> None:
        self._proxy, self._requests = proxy, ByPool(proxy, _Requests)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        self._proxy.flush()
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        proxy = self._proxy
        yield GaugeMetricFamily("cardlb_connections", "Open client connections", len(proxy.connections))
        held = GaugeMetricFamily(
            "cardlb_buffer_bytes", "Bodies that wait, or have room kept", labels=["place"]
        )
        held.add_metric(["memory"], proxy.buffers.memory)
        held.add_metric(["disk"], proxy.buffers.disk)
        yield held
        families: dict[str, Metric] = {}
        for pool in proxy.pools:
            requests, label = self._requests[pool], {} if pool is proxy.pool else {"pool": pool.name}
            gauges = _gauges(view_state(proxy, pool), pool)
            for family in (*gauges, *_counters(pool, requests), *_histograms(requests)):
                samples, family.samples = family.samples, []
                kept = families.setdefault(family.name, family)
                kept.samples += [sample._replace(labels=sample.labels | label) for sample in samples]
        yield from families.values()


def _histograms(requests: _Requests) -> Iterator[Metric]:
    bounds = [*map(floatToGoString, _BUCKETS), "+Inf"]
    for (name, meaning), buckets, sums in zip(_TIMES.items(), requests.buckets, requests.sums, strict=True):
        family = HistogramMetricFamily(f"cardlb_{name}_seconds", meaning, labels=["size_class"])
        for size_class, counts, total in zip(SIZE_CLASSES, buckets.cumsum(axis=1), sums, strict=True):
            family.add_metric([size_class], list(zip(bounds, counts.tolist(), strict=True)), total)
        yield family


def _gauges(state: StateView, pool: Pool) -> Iterator[Metric]:
    yield GaugeMetricFamily("cardlb_outstanding_jobs", "Waiting and running jobs", state.outstanding)
    yield GaugeMetricFamily("cardlb_queued_jobs", "Waiting jobs", state.waiting)
    yield GaugeMetricFamily("cardlb_affinity_keys", "Keys that are bound to a backend", state.affinity_keys)
    family = GaugeMetricFamily("cardlb_info", "Always 1", labels=["policy", "version"])
    if any(each.name == pool.name for each in state.pools):
        family.add_metric([state.policy, state.version], 1)
    yield family
    if state.shared:
        yield GaugeMetricFamily(
            "cardlb_redis_up", "0 while serving from its own view", int(state.shared.connected)
        )
    if scaling := view_scaling(pool):
        yield GaugeMetricFamily("cardlb_workers_needed", "Slots to meet [scaling]", scaling.workers_needed)
        yield GaugeMetricFamily("cardlb_backends_needed", "The same in backends", scaling.backends_needed)
    if state.learning.load is not None:
        yield GaugeMetricFamily(
            "cardlb_load", "Share of the workers' capacity asked for", state.learning.load
        )
    if accuracy := state.learning.accuracy:
        yield GaugeMetricFamily(
            "cardlb_tag_correlation", "1 for exact tags, 0 for useless", accuracy.correlation
        )
    in_use = state.learning.predictor.state == "in_use"
    yield GaugeMetricFamily("cardlb_predicting", "1 while sizes are predicted from requests", int(in_use))
    if (tenants := state.overload.tenants) is not None:
        yield GaugeMetricFamily("cardlb_tenants", "Tenants with a job waiting or running", tenants)
        share = max((each.share for each in state.overload.heaviest), default=0.0)
        yield GaugeMetricFamily("cardlb_heaviest_tenant_ratio", "Its share of the time used of late", share)
    if (patience := state.overload.patience) is not None:
        yield GaugeMetricFamily("cardlb_client_patience_seconds", "After which clients leave", patience)
    yield from _warmth(state.learning.warmth)
    for field, (name, meaning) in _BY_BACKEND.items():
        family = GaugeMetricFamily(f"cardlb_backend_{name}", meaning, labels=["backend"])
        for backend in state.backends:
            family.add_metric([backend.url], float(getattr(backend, field)))
        yield family
    for name in ("size_cut", "work_limit"):
        family = GaugeMetricFamily(f"cardlb_{name}_seconds", "A threshold in force", labels=["rank"])
        for rank, seconds in enumerate(getattr(pool.dispatcher.thresholds, f"{name}s", ()), start=1):
            family.add_metric([str(rank)], seconds)
        yield family


def _warmth(warmth: WarmthView) -> Iterator[Metric]:
    """A pool has at most four sources."""
    for field, (name, meaning) in _BY_WARM_SOURCE.items():
        family = GaugeMetricFamily(f"cardlb_{name}", meaning, labels=["source"])
        for source in warmth.sources:
            if (
                source.name
                and (value := getattr(source, field)) is not None
                and (source.measured or field == "warm_share")
            ):
                family.add_metric([source.name], value)
        yield family


def _counters(pool: Pool, requests: _Requests) -> Iterator[Metric]:
    family = CounterMetricFamily(
        "cardlb_requests", "Ended requests; 499 is a client that left", labels=["code"]
    )
    for status, count in sorted(requests.statuses.items()):
        family.add_metric([str(status)], count)
    yield family
    errors = dict(pool.counts)
    yield CounterMetricFamily("cardlb_retries", "Requests sent to a second backend", errors.pop("retry", 0))
    if pool.chooser.has_tasks:
        yield CounterMetricFamily("cardlb_task_polls", "Polls of our own", pool.tasks.agenda.polls)
    if pool.shared:
        family = CounterMetricFamily("cardlb_redis_repairs", "Disagreements with Redis", labels=["what"])
        for what, count in sorted(pool.shared.repairs.items()):
            family.add_metric([what], count)
        yield family
    shed = {cause: errors.pop(cause, 0) for cause in _SHED}
    for name, meaning, counts in (("shed", "Refused for overload", shed), ("errors", "Other faults", errors)):
        family = CounterMetricFamily(f"cardlb_{name}", meaning, labels=["cause"])
        for cause, count in sorted(counts.items()):
            family.add_metric([cause], count)
        yield family
