"""A release's pools.toml: where its routes send requests, and what each pool's saved predictor says."""

import random
import shutil
import time

from .pins import fields
from .servers import serve, stage
from .visits import call_lines, metric_lines

POOLS = ("default", "large")
_STATE_FILES = ("pools.npz", "pools.large.npz")
_LEAST_JOBS, _MOST_JOBS = 120, 600  # of each pool
_ROUTED = {
    "no route": ("GET", "/", {}),
    "no slot": ("GET", "/models", {}),
    "no slot, with a dot segment": ("GET", "/a/%2e%2e/models", {}),
    "method and path": ("POST", "/tasks", {}),
    "another method": ("GET", "/tasks", {}),
    "host": ("GET", "/", {"headers": {"Host": "LARGE.example:8080"}}),
    "header": ("GET", "/", {"headers": {"X-Team": "apes"}}),
    "header in another case": ("GET", "/", {"headers": {"X-Team": "Apes"}}),
    "json": ("POST", "/", {"json": {"model": "big-1"}}),
    "json that does not fit": ("POST", "/", {"json": {"model": "small"}}),
    "json that is broken": ("POST", "/", {"content": b'{"model": "big-1"'}),
}


def _jobs(amount):
    """A job for each way of reading a request. Each has the amount, which its time follows, elsewhere."""
    chat = {"model": "big-1", "messages": [{"role": "user", "content": f"write {amount} lines"}]}
    long = {"model": "big-1", "input": "word " * 4000, "options": {"steps": amount}}
    return {
        "query": ("default", {"params": {"width": amount}}),
        "form": ("default", {"data": {"pages": amount}}),
        "multipart": ("default", {"files": {"scan": ("a.png", b"x" * 100 * amount, "image/png")}}),
        "words in JSON": ("large", {"json": chat}),
        "long JSON": ("large", {"json": long}),
    }


def _predictor(proxy, pool):
    return proxy.admin.get("/v1/state", params={"pool": pool}).json()["learning"]["predictor"]


def record_predictors(release):
    rng = random.Random(1)
    with stage() as bed:
        with serve(bed, f"--config={release / 'pools.toml'}") as proxy:
            for pool in POOLS:
                for sent in range(_MOST_JOBS):
                    if sent >= _LEAST_JOBS and _predictor(proxy, pool)["state"] == "in_use":
                        break
                    amount = rng.choice([1, 2, 4, 8, 16])
                    job = rng.choice([job for owner, job in _jobs(amount).values() if owner == pool])
                    proxy.front.post(
                        "/run", headers={"X-Sleep": str(amount * 0.02)}, **job
                    ).raise_for_status()
                else:
                    raise AssertionError(f"the predictor of {pool} is not in use: run this again")
            time.sleep(3)  # for a fit that is under way
        for name in _STATE_FILES:
            shutil.copy(bed.folder / name, release)


def visit(release):
    with stage() as bed:
        for name in _STATE_FILES:
            shutil.copy(release / name, bed.folder)
        with serve(bed, f"--config={release / 'pools.toml'}") as proxy:
            predictors = {pool: _predictor(proxy, pool) for pool in POOLS}
            predicted = _predictions(proxy)
            for method, target, options in _ROUTED.values():
                proxy.front.request(method, target, **options).raise_for_status()
            log = proxy.logged(len(predicted) + len(_ROUTED))[len(predicted) :]
            followed = _polls_follow_their_tasks(proxy)
            lines = fields(log, "line") | metric_lines(proxy.admin) | _call_routes(proxy.admin)
    seen = {
        "predictors": {pool: [each["state"], each["examples"]] for pool, each in predictors.items()},
        "predicted": predicted,
        "routed": {
            name: {"pool": entry["pool"], "takes a slot": entry["service"] is not None}
            for name, entry in zip(_ROUTED, log, strict=True)
        },
        "polls follow their tasks": followed,
    }
    return {"seen": seen, "fields": lines}


def _predictions(proxy):
    """Each job is answered with an error, so that nothing is learned from it before the next is estimated."""
    jobs = {f"{name} of {amount}": job for amount in (1, 16) for name, (_, job) in _jobs(amount).items()}
    for job in jobs.values():
        proxy.front.post("/run", headers={"X-Status": "400"}, **job)
    return {name: entry["estimate"] for name, entry in zip(jobs, proxy.logged(len(jobs)), strict=True)}


def _polls_follow_their_tasks(proxy):
    """With one backend drained at a time, a task is put on each."""
    homes = {}
    for task, drained in (("a", "127.0.0.1:14101"), ("b", "127.0.0.1:14102")):
        proxy.admin.post(f"/v1/backends/{drained}/drain?pool=large").raise_for_status()
        homes[task] = proxy.front.post("/tasks", headers={"X-Task": task}).headers["X-Cardlb-Backend"]
        proxy.admin.post(f"/v1/backends/{drained}/enable?pool=large").raise_for_status()
    polled = {task: proxy.front.get(f"/tasks/{task}").headers["X-Cardlb-Backend"] for task in homes}
    return {"tasks": homes, "polls": polled}


def _call_routes(admin):
    routes = ["/readyz", *(f"/v1/{name}" for name in ("state", "policy", "backends", "scaling"))]
    calls = [("GET", f"{route}?pool={pool}") for route in routes for pool in ("large", "unknown")]
    calls += [("GET", "/v1/pools"), ("GET", "/v1/scaling"), ("POST", "/v1/backends/127.0.0.1:14101/drain")]
    calls += [("PUT", "/v1/policy?pool=large", {"policy": "fcfs"})]
    return set().union(*(call_lines(admin, *call) for call in calls))
