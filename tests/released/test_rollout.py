"""Replicas of the last release and of this code share one Redis, and each side leads in turn."""

import contextlib
import itertools
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.programs import require, unavailable

from .private import Testbed
from .servers import serve
from .tasks import TaskWorker

LAST_RELEASE = "1c501fe"
_PACKAGES = ["cli", "core", "loadtest", "service", "simulator"]
_JOBS = 12  # that each replica is given at a time
_CONFIG = """
learning.tune = false

[[routes]]
path = "/tasks"
remember = "json:id"

[[routes]]
path = "/tasks/*"
affinity = "path:2"
slot = false
"""


@pytest.fixture(scope="module")
def released_code(tmp_path_factory):
    """The variable that makes Python run the last release, which is taken from git's history."""
    folder, root = tmp_path_factory.mktemp(LAST_RELEASE), Path(__file__).parents[2]
    command = [require("git"), "archive", LAST_RELEASE, *_PACKAGES]
    archive = subprocess.run(command, cwd=root, capture_output=True)
    if archive.returncode:
        unavailable(f"git cannot give the commit {LAST_RELEASE}: {archive.stderr.decode()}")
    subprocess.run([require("tar"), "-x"], cwd=folder, input=archive.stdout, check=True)
    variable = "PYTHONPATH=" + os.pathsep.join(str(folder / name) for name in _PACKAGES)
    asked = ["env", variable, sys.executable, "-c", "import cardlb_service as s; print(s.__file__)"]
    assert subprocess.check_output(asked, cwd=folder, text=True).startswith(str(folder))
    return variable


def until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def state(replica):
    return replica.admin.get("/v1/state").json()


class Fleet:
    """Two workers, a Redis, and the replicas in front of them, from the oldest, which leads."""

    def __init__(self, stack, flags, tags):
        self._tags = tags
        self._stack, self._bed = stack, stack.enter_context(Testbed())
        self._clients, self._serials = stack.enter_context(ThreadPoolExecutor(4 * _JOBS)), itertools.count()
        self._gate = threading.Event()
        self.workers = [stack.enter_context(TaskWorker(self._gate)) for _ in range(2)]
        self.replicas, self.tasks = [], []
        port = self._bed.free_port()
        command = [require("redis-server"), "--port", str(port), "--bind", "127.0.0.1", "--save", ""]
        redis = self._bed.start("redis-server", command)
        until(lambda: "Ready to accept" in redis.log.read_text())
        (self._bed.folder / "cardlb.toml").write_text(_CONFIG)
        self._flags = [*flags, "--config=cardlb.toml", f"--redis=redis://127.0.0.1:{port}"]
        self._flags += [f"--backend={worker.url}" for worker in self.workers]

    def start(self, *variables):
        self.replicas.append(self._stack.enter_context(serve(self._bed, *self._flags, variables=variables)))
        self.wait_for_leader()

    def wait_for_leader(self):
        def settled():
            views = [state(replica)["shared"] for replica in self.replicas]
            joined = all(view["connected"] and view["replicas"] == len(views) for view in views)
            return joined and [view["leader"] for view in views] == [True] + [False] * (len(views) - 1)

        until(settled)

    def queue_jobs(self):
        """Every replica gets jobs that wait, since the workers stand still. The leader's are the smallest."""
        self._gate.clear()
        jobs = [
            self._clients.submit(self._post, replica, size)
            for _ in range(_JOBS)
            for size, replica in enumerate(self.replicas, start=1)
        ]
        until(lambda: all(state(each)["shared"]["outstanding"] == len(jobs) for each in self.replicas))
        return jobs

    def finish(self, jobs):
        self._gate.set()
        for job in jobs:
            job.result()

    def stop_leader(self):
        """With a queue waiting on both, and with the follower kept busy until it leads."""
        jobs, (leader, follower) = self.queue_jobs(), self.replicas
        leader.process.terminate()
        self._gate.set()

        def keep_busy():
            while leader.process.poll() is None or not state(follower)["shared"]["leader"]:
                self._post(follower, 2)

        busy = [self._clients.submit(keep_busy) for _ in range(4)]
        self.replicas.remove(leader)
        assert leader.process.wait(30) == 0
        self.wait_for_leader()
        self.finish(jobs + busy)

    def lost_tasks(self, replica):
        return [task for task in self.tasks if replica.front.get(f"/tasks/{task}").status_code != 200]

    def _post(self, replica, size):
        task = f"task-{next(self._serials)}"
        body = {"id": task, "input": task * 3000}
        reply = replica.front.post(
            "/tasks", json=body, headers={"X-Job-Size": str(size)} if self._tags else {}
        )
        assert (reply.status_code, reply.json()) == (200, body)
        self.tasks.append(task)


@pytest.mark.parametrize(("queue", "policy"), [("proxy", "balanced"), ("worker", "lwl"), ("proxy", None)])
def test_a_rollout_and_a_rollback_lose_nothing(released_code, queue, policy):
    with contextlib.ExitStack() as stack:
        fleet = Fleet(stack, [f"--queue={queue}", *[f"--policy={policy}"] * bool(policy)], tags=bool(policy))
        fleet.start(released_code)
        for newcomer in ([], [released_code]):
            fleet.start(*newcomer)
            fleet.finish(fleet.queue_jobs())
            assert [fleet.lost_tasks(replica) for replica in fleet.replicas] == [[], []]
            fleet.stop_leader()
        fleet.finish(fleet.queue_jobs())
        assert fleet.lost_tasks(fleet.replicas[0]) == []
        until(lambda: state(fleet.replicas[0])["shared"]["outstanding"] == 0)
    assert all(worker.tasks for worker in fleet.workers)
    assert sorted(task for worker in fleet.workers for task in worker.tasks) == sorted(fleet.tasks)
    if queue == "proxy":
        assert [worker.overlaps for worker in fleet.workers] == [0, 0]
