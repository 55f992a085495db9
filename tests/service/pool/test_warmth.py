"""A real pool in simulated time, before backends that swap models or cache prompts."""

import json
import os
import random
from collections import deque

import numpy as np
import pytest

from cardlb import InputError
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.calibration import Calibration, calibrate
from cardlb.learning.window import ROW
from cardlb.warmth.marks import PREFIX, source_of
from cardlb_service.admin.warmth import view_warmth
from cardlb_service.pool.learning import saved_state
from cardlb_service.pool.ticket import Ticket
from tests.concurrent_backends import Backend

QUIET = {"learning": {"tune": False}, "size": {"predict": False}, "health": {"interval": 1e9}}
MODEL = source_of("json:model")


class Head:
    target, fields = b"/run", {}


def models(chance, count=8):
    while True:
        (rank,) = chance.choices(range(count), [1 / (1 + each) for each in range(count)])
        yield {"model": f"m{rank}", "style": chance.choice("abc"), "seed": chance.randrange(10**6)}


def chats(chance, opening=""):
    texts = [opening] * 12
    while True:
        user = chance.randrange(len(texts))
        texts[user] = opening if chance.random() < 0.12 else texts[user]
        texts[user] += chance.randbytes(150 if texts[user] != opening else 800).hex()
        yield {"prompt": texts[user], "model": "chat"}


class Traffic:
    """The backends share no code with cardlb's idea of them. A warm job takes 1 s on average."""

    def __init__(self, bench, swap=0.0, prefill=0.0, keeps=1, kind=None):
        self.bench, self.swap, self.prefill = bench, swap, prefill
        names = [backend.hostname for backend in bench.pool.backends]
        self.servers = {name: Backend(kind or Concurrency()) for name in names}
        self.caches = {name: deque(maxlen=keeps) for name in names}
        self.size_of = lambda body: self._chance.expovariate(1)
        self.estimate_of = None
        self._chance, self._sent = random.Random(1), set()

    @property
    def costs(self):
        return {cost.source: cost for cost in self.bench.pool.learning.plan.cold_costs}

    async def play(self, jobs, rate, bodies):
        """Returns the mean response time."""
        bench, pool, chance = self.bench, self.bench.pool, self._chance
        times = bench.now + np.cumsum([chance.expovariate(rate) for _ in range(jobs)])
        coming = deque((time, body, self.size_of(body)) for time, body in zip(times, bodies, strict=False))
        self._jobs, responses, events = {}, [], 0
        while coming or pool.outstanding:
            server = min(self.servers.values(), key=Backend.next_end)
            if coming and coming[0][0] < server.next_end():
                bench.now, *details = coming.popleft()
                self._submit(*details)
            else:
                bench.now, ticket = server.next_end(), server.finish()
                responses.append(bench.now - ticket.arrived_at)
                self._sent.remove(ticket)
                ticket.worker.owner.active -= 1
                bench.finish(ticket)
            if (events := events + 1) % 20 == 0:
                await bench.learn()
            self._send()
        return np.mean(responses)

    def _submit(self, body, size):
        pool, running = self.bench.pool, self.bench.running
        ticket = Ticket(
            pool.sizer.seconds(-1, None), lambda to, now: running.update({ticket: to.hostname}), -1
        )
        ticket.marks = pool.marker.read(Head, json.dumps(body).encode()) if pool.marker.reads else None
        if self.estimate_of:
            ticket.size = ticket.predicted = self.estimate_of(body)
        self._jobs[ticket] = body, size
        pool.submit(ticket, self.bench.now)

    def _send(self):
        for ticket in [each for each in self.bench.running if each not in self._sent]:
            name, (body, size) = self.bench.running[ticket], self._jobs[ticket]
            cache = self.caches[name]
            if self.prefill:
                shared = (len(os.path.commonprefix([kept, body["prompt"]])) for kept in cache)  # noqa: RUF071
                size += self.prefill * (len(body["prompt"]) - max(shared, default=0))
                cache.append(body["prompt"])
            elif self.swap:
                size += 0 if body["model"] in cache else self.swap
                cache.remove(body["model"]) if body["model"] in cache else None
                cache.append(body["model"])
            self._sent.add(ticket)
            ticket.worker.owner.active += 1
            self.servers[name].add(ticket, size, self.bench.now)


@pytest.fixture
def traffic(bench):
    def make(settings=None, names="abcd", **workers):
        return Traffic(bench(names, **QUIET | {"policy": "balanced"} | (settings or {})), **workers)

    return make


@pytest.mark.parametrize(("keeps", "policy"), [(1, "balanced"), (2, "fcfs"), (1, "card")])
async def test_the_field_its_cost_and_what_a_backend_keeps_are_found(traffic, keeps, policy):
    ours, blind = (traffic({"policy": policy, "warm": warm}, swap=2, keeps=keeps) for warm in ("auto", False))
    means = [await each.play(1200, 1.3, models(random.Random(2))) for each in (ours, blind)]
    assert (list(ours.costs), blind.costs) == ([MODEL], {}) and means[0] < 0.75 * means[1]
    assert ours.costs[MODEL][1:3] == (pytest.approx(2, rel=0.1), keeps)
    sizes = [each.bench.pool.sizer.seconds(-1, None) for each in (ours, blind)]
    assert sizes[0] == pytest.approx(1, rel=0.15) and sizes[1] > 1.8  # a cold start is not a large job


@pytest.mark.parametrize("opening", [0, 5000], ids=["apart", "one long opening"])
async def test_conversations_go_where_they_are_cached(traffic, opening):
    ours, blind = (traffic({"warm": warm}, prefill=0.001, keeps=8) for warm in ("auto", False))
    means = [await each.play(900, 1.1, chats(random.Random(2), "x" * opening)) for each in (ours, blind)]
    assert list(ours.costs) == [PREFIX] and means[0] < 0.8 * means[1]
    assert ours.costs[PREFIX].seconds == pytest.approx(0.001, rel=0.2)


@pytest.mark.parametrize("slots", ["auto", 4])
async def test_it_works_on_backends_that_share_their_time(traffic, slots):
    sharing = Concurrency(UNLIMITED, 1, 1.0)
    ours, blind = (
        traffic({"warm": warm, "slots": slots}, swap=2, keeps=2, kind=sharing) for warm in ("auto", False)
    )
    means = [await each.play(1200, 1.4, models(random.Random(2))) for each in (ours, blind)]
    assert list(ours.costs) == [MODEL] and means[0] < 0.6 * means[1]


async def test_a_lone_backend_gets_its_jobs_in_batches_of_one_model(traffic):
    ours, blind = (traffic({"warm": warm}, "a", swap=2) for warm in ("auto", False))
    means = [await each.play(1000, 0.38, models(random.Random(2), 4)) for each in (ours, blind)]
    assert list(ours.costs) == [MODEL] and means[0] < 0.7 * means[1]


@pytest.mark.parametrize("names", ["a", "abcd"])
async def test_popular_models_that_are_merely_quick_change_nothing(traffic, names):
    runs = [traffic({"warm": warm}, names) for warm in ("auto", False)]
    for each in runs:
        each.size_of = lambda body, chance=each._chance: (
            chance.expovariate(1) * (1 + int(body["model"][1:])) / 3
        )
    ours, blind = [await each.play(1500, 0.8 * len(names), models(random.Random(2))) for each in runs]
    assert runs[0].costs == {} and ours == blind


async def test_a_field_that_sets_the_size_is_not_taken_for_warmth_when_like_jobs_run_together(traffic):
    ours, chance = traffic({"policy": "sjf"}, "a"), random.Random(2)
    ours.size_of = lambda body: body["ms"] / 132 + chance.uniform(0, 0.02)
    for number in range(15):  # estimates come into use on the way, and an overload then sorts the jobs
        ours.estimate_of = (lambda body: body["ms"] / 132 * chance.lognormvariate(0, 0.2)) if number else None
        await ours.play(100, 1.9, iter(lambda: {"ms": chance.choice([50, 50, 60, 100, 400])}, None))
        assert ours.costs == {}


async def test_a_named_field_counts_from_the_first_jobs_and_is_then_measured(traffic):
    named, auto = (traffic({"warm": warm}, swap=3) for warm in ("json:model", "auto"))
    first, later = [await each.play(30, 0.7, models(random.Random(2), 4)) for each in (named, auto)]
    assert first < 0.8 * later
    await named.play(600, 1.2, models(random.Random(3)))
    assert named.costs[MODEL][1:] == (pytest.approx(3, rel=0.1), 1, True)


async def test_it_follows_backends_whose_swaps_change_or_end(traffic, caplog):
    caplog.set_level("INFO")
    ours, bodies = traffic(swap=1), models(random.Random(2))
    await ours.play(500, 1.2, bodies)
    ours.swap = 3
    await ours.play(900, 1.2, bodies)
    assert ours.costs[MODEL].seconds == pytest.approx(3, rel=0.15)
    ours.swap = 0
    await ours.play(1200, 1.2, bodies)
    assert ours.costs == {} and "jobs are no longer sent where they are warm" in caplog.messages
    assert sum("has not just seen its value of json:model" in line for line in caplog.messages) == 1


async def test_a_named_field_that_never_comes_is_told_once(traffic, caplog):
    await (ours := traffic({"warm": "json:modle"})).play(400, 2, models(random.Random(2)))
    assert "check its spelling" in view_warmth(ours.bench.pool).sources[0].found
    assert sum("warm names json:modle, but none" in line for line in caplog.messages) == 1


async def test_what_was_found_is_saved_with_no_text(traffic, bench, tmp_path):
    learning = {"learning": {"tune": False, "state_file": (path := tmp_path / "state.npz")}}
    ours = traffic(learning, swap=2)
    await ours.play(400, 1.2, ({"model": body["model"] * 5} for body in models(random.Random(2))))
    await ours.bench.pool.learning.close()
    again = traffic(learning)
    assert again.costs == ours.costs != {} and b"m0m0" not in path.read_bytes()
    assert again.bench.pool.sizer.seconds(-1, None) == pytest.approx(1, rel=0.25)
    assert traffic(learning | {"warm": False}).costs == {}

    arrays = dict(np.load(path))
    arrays["facts"] = str(arrays["facts"]).replace('"keeps": 1', '"keeps": 0')
    np.savez(path, **arrays)
    with pytest.raises(InputError, match="cold starts is impossible"):
        saved_state.restore(path)


async def test_what_is_known_outlasts_a_restart_of_the_proxy_and_traffic_with_no_cold_starts(
    traffic, tmp_path
):
    learning = {"learning": {"tune": False, "state_file": tmp_path / "state.npz"}}
    before = traffic(learning, "abcdefgh", swap=2)
    await before.play(400, 2, models(random.Random(2)))
    await before.bench.pool.learning.close()
    after = traffic(learning, "abcdefgh", swap=2)
    for name, cache in after.caches.items():  # the backends have stayed up, and each is warm at its first job
        cache.append(name)
    after.size_of = lambda body: 1
    for name in after.caches:
        await after.play(1, 0.1, iter([{"model": name}]))
    await after.play(300, 0.01, ({"model": "abcdefgh"[number % 8]} for number in range(300)))
    assert after.costs == before.costs != {}


def test_a_wrong_cost_makes_no_backend_look_fast():
    rows = np.zeros(400, ROW)
    rows["kind"], rows["backend"], rows["seconds"] = -1, np.arange(400) % 4, 1.0
    rows["seconds"][:300:4], rows["cold"][:300:4] = 3.0, 2.9  # the first backend swaps, which really takes 2
    assert calibrate(Calibration().when_warm(rows), Calibration(), {}, None, "free").speeds == {}


async def test_with_nothing_found_for_long_only_stretches_of_requests_are_read(traffic):
    ours, bodies, reads = traffic(), models(random.Random(2)), []
    for _ in range(13):
        await ours.play(475, 2, bodies)
        reads.append(ours.bench.pool.marker.reads)
    assert reads == [True] * 7 + [False] * 5 + [True]
