"""A real pool with slots = "auto", in simulated time, before backends of each kind."""

import heapq
import itertools
from collections import Counter

import numpy as np
import pytest

from cardlb import InputError
from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.concurrency.timeline import Ending
from cardlb_service.pool.learning import saved_state
from cardlb_service.pool.learning.visits import VisitLog
from tests.concurrent_backends import Backend

SHARING, BATCHING = Concurrency(UNLIMITED, 1, 1.0), Concurrency(32, 1, 0.2)
QUIET = {"learning": {"tune": False}, "size": {"predict": False}, "health": {"interval": 1e9}}
AS_LEASTCONN = {"slots": 1000, "policy": "least-connections"}


class Traffic:
    """Jobs of 1 s on average. A backend in `limits` answers 429 to any job past that many."""

    def __init__(self, bench, **kinds):
        self.bench, self.limits = bench, {}
        self.servers = {name: Backend(kind) for name, kind in kinds.items()}
        self.most_open, self.refused, self._sent = Counter(), 0, set()
        self._chance = np.random.default_rng(1)

    def slots(self):
        return [self.bench.backend(name).slots for name in self.servers]

    async def play(self, jobs, work, shape=0.7, tagged=True):
        """`work` is the seconds of it that come in a second. Returns the response times."""
        bench, chance = self.bench, self._chance
        sizes = chance.weibull(shape, jobs)
        sizes /= sizes.mean()
        gaps = chance.exponential(size=jobs)
        arrivals = list(zip(bench.now + np.cumsum(gaps / gaps.mean() / work), sizes, strict=True))
        self._sizes, responses, ticks = {}, [], itertools.count()
        while arrivals or bench.pool.outstanding:
            server = min(self.servers.values(), key=Backend.next_end)
            if arrivals and arrivals[0][0] < server.next_end():
                bench.now, size = heapq.heappop(arrivals)
                tag = size * chance.lognormal(0, 0.2) if tagged else None
                kind = 0 if tagged else -1
                self._sizes[bench.submit(bench.pool.sizer.seconds(kind, tag), kind=kind, tag=tag)] = size
            else:
                bench.now, ticket = server.next_end(), server.finish()
                responses.append(bench.now - ticket.arrived_at)
                self._end(ticket, 200)
            self._send()
            if next(ticks) % 20 == 0:
                await bench.learn()
                self._send()
        return np.array(responses)

    def _send(self):
        while new := [ticket for ticket in self.bench.running if ticket not in self._sent]:
            name = self.bench.running[new[0]]
            jobs = 1 + sum(self.bench.running[ticket] == name for ticket in self._sent)
            self.most_open[name] = max(self.most_open[name], jobs)
            self._sent.add(new[0])
            self.bench.backend(name).active = jobs
            if jobs > self.limits.get(name, UNLIMITED):
                self.refused += 1
                self._end(new[0], 429)
            else:
                self.servers[name].add(new[0], self._sizes[new[0]], self.bench.now)

    def _end(self, ticket, status):
        self._sent.remove(ticket)
        ticket.worker.owner.active -= 1
        self.bench.finish(ticket, status)


@pytest.fixture
def traffic(bench):
    def make(a, b=None, **settings):
        return Traffic(bench(**{"slots": "auto", **QUIET, **settings}), a=a, b=b or a)

    return make


async def test_it_starts_as_least_connections(bench):
    pool = bench("abc", slots="auto", **QUIET)
    for _ in range(150):
        pool.submit()
    assert Counter(pool.running.values()) == dict.fromkeys("abc", 50)


@pytest.mark.parametrize(
    ("kind", "tagged", "shape", "slots", "share"),
    [
        (Concurrency(1), True, 0.4, 1, 0.7),
        (Concurrency(4), True, 0.4, 4, 0.85),
        (SHARING, True, 0.7, 1, 0.9),
        (SHARING, False, 0.4, 64, 1.03),
        (BATCHING, True, 0.7, 64, 1.03),
    ],
    ids=["queue", "threads", "sharing", "sharing, blind", "batching"],
)
async def test_each_kind_gets_its_slots_and_beats_or_matches_least_connections(
    traffic, kind, tagged, shape, slots, share
):
    auto, peer, work = traffic(kind), traffic(kind, **AS_LEASTCONN), 1.6 * kind.throughput(32)
    ours, theirs = [await each.play(1500, work, shape, tagged) for each in (auto, peer)]
    assert auto.slots() == [slots, slots] and ours.mean() < share * theirs.mean()


async def test_unlike_backends_each_get_their_own(traffic):
    auto, peer = traffic(Concurrency(1), BATCHING), traffic(Concurrency(1), BATCHING, **AS_LEASTCONN)
    ours, theirs = [await each.play(1500, 4) for each in (auto, peer)]
    assert auto.slots()[0] == 1 and auto.most_open["b"] > 10 and ours.mean() < theirs.mean()


async def test_a_policy_with_lines_gets_the_number_too(traffic):
    auto = traffic(Concurrency(3), policy="card")
    await auto.play(600, 5)
    assert auto.slots() == [3, 3]


@pytest.mark.parametrize(("before", "after"), [(1, 4), (4, 2)])
async def test_it_follows_a_backend_that_changes(traffic, before, after):
    auto = traffic(Concurrency(before))
    await auto.play(600, 1.7 * before)
    assert auto.slots() == [before, before]
    for server in auto.servers.values():
        server.concurrency = Concurrency(after)
    await auto.play(600, 1.7 * after)
    assert auto.slots() == [after, after]


async def test_a_backend_that_was_held_back_is_let_go_once_it_batches(traffic):
    auto = traffic(SHARING)
    await auto.play(800, 1.6)
    assert auto.bench.backend("a").allowance.overlap is Overlap.BESIDE
    for server in auto.servers.values():
        server.concurrency = BATCHING
    responses = await auto.play(800, 6)
    assert auto.slots() == [64, 64] and responses.mean() < 5


async def test_it_never_passes_max_slots(traffic):
    auto = traffic(SHARING, max_slots=3)
    await auto.play(1000, 1.9)
    assert auto.most_open == {"a": 3, "b": 3}


async def test_it_backs_away_from_429s_and_comes_back_when_they_end(traffic):
    auto = traffic(Concurrency(UNLIMITED))
    auto.limits = {"a": 2, "b": 2}
    await auto.play(200, 3.4)
    early = auto.refused
    await auto.play(1000, 3.4)
    assert auto.slots() == [2, 2] and early < 30 and auto.refused - early <= 8
    auto.limits = {}
    await auto.play(2500, 3.8)
    assert auto.slots() == [64, 64]


@pytest.mark.parametrize("slots", ["auto", 64])
async def test_sizes_and_speeds_are_those_of_a_job_alone(traffic, slots):
    pool = traffic(SHARING, slots=slots)
    responses = await pool.play(1200, 1.6)
    plan = pool.bench.pool.learning.plan
    assert responses.mean() > 1.5 and plan.recent.sizes.mean() == pytest.approx(1, abs=0.07)
    assert plan.load == pytest.approx(0.8, abs=0.07) and not plan.calibration.speeds
    assert plan.calibration.accuracy.typical_error < 1.25


def test_a_saturated_proxy_learns_from_failures_but_not_from_times():
    log = VisitLog(0, iter([0, 0.1, 1, 2]).__next__)
    taken = []
    for now, endings in enumerate(
        [[Ending.SERVED], [Ending.SERVED], [Ending.SERVED, Ending.FAILED]], start=1
    ):
        for ending in endings:
            log.add(0, 0, now - 0.5, now, ending)
        taken.append((visits := log.take(now)) and visits.ended["ending"].tolist())
    assert taken == [[Ending.SERVED], None, [Ending.OTHER, Ending.FAILED]]


async def test_what_was_found_is_in_force_from_the_start_after_a_restart(traffic, tmp_path):
    learning = {"tune": False, "state_file": tmp_path / "state"}
    first = traffic(Concurrency(3), SHARING, learning=learning)
    await first.play(1200, 3.3)
    await first.bench.pool.learning.close()
    second = traffic(Concurrency(3), SHARING, learning=learning)
    second.bench.pool.learning.configure(second.bench.pool.settings.learning)  # as its start does
    assert second.slots() == first.slots() == [3, 1]
    await second.play(100, 3.3)
    assert second.slots() == [3, 1]


async def test_saved_state_with_impossible_slots_is_refused(traffic, tmp_path):
    auto, path = traffic(Concurrency(1)), tmp_path / "state"
    await auto.play(50, 1.6)
    learner = auto.bench.pool.learning._learner
    learner.slots.studies.findings = {
        1: next(iter(learner.slots.studies.findings.values()))._replace(at_most=Concurrency(0))
    }
    saved_state.save(learner, path)
    with pytest.raises(InputError, match="slots is impossible"):
        saved_state.restore(path)
