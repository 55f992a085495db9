"""Runs the commands that print JSON. `cardlb` takes their words, and returns the exit code and output."""

import json
import shutil
import tomllib

from .pins import fields, labelled
from .servers import BACKEND_FLAGS, serve, stage

SIZES = ["--workers=2", "--load=0.85", "--sizes=weibull:mean=0.04,scv=10"]
_BRIEFLY = ["--jobs=2000", "--trials=2"]


def printed(cardlb, *words):
    code, out, err = cardlb(*words, "--json")
    assert code == 0, err
    return json.loads(out)


def prediction_fields(cardlb, folder):
    table = folder / "trace.csv"
    table.write_text("time,seconds\n" + "".join(f"{n},{0.1 + n % 7 / 10:.1f}\n" for n in range(200)))
    trace = ["--workers=2", "--load=0.5", f"--trace={table}", "--size-column=seconds", "--time-unit=s"]
    runs = {
        "simulate": ["simulate", *SIZES, *_BRIEFLY],
        "simulate --trace": ["simulate", *trace],
        "tune": ["tune", *SIZES, *_BRIEFLY],
    }
    lines = set().union(*(labelled(name, fields(printed(cardlb, *words))) for name, words in runs.items()))
    capacity = printed(cardlb, "tune", *trace, "--policy=lwl", "--target=10")["capacity"]
    return lines | labelled("tune --target", fields(capacity, ".capacity"))


def visit_tuned(cardlb, release, folder):
    """`loadtest` and `status`, against a proxy that finds the file of `tune --out` through its variable."""
    tuned, csv = release / "tuned.toml", folder / "samples.csv"
    state = shutil.copy(release / "state.npz", folder)  # so that what is learned has its fields at once
    flags = [*BACKEND_FLAGS, f"--state-file={state}"]
    with stage() as bed, serve(bed, *flags, variables=[f"CARDLB_CONFIG={tuned}"]) as proxy:
        status = printed(cardlb, "status", str(proxy.admin.base_url))
        traffic = ["--workers=2", "--jobs=200", "--sizes=weibull:mean=0.002,scv=2", f"--csv={csv}"]
        loadtest = printed(cardlb, "loadtest", str(proxy.front.base_url), *traffic)
    for result in loadtest["results"]:
        result["warnings"] = []  # a busy machine adds some
    lines = labelled("loadtest", fields(loadtest)) | labelled("status", fields(status))
    lines |= labelled("loadtest --csv has", csv.read_text().splitlines()[0].split(","))
    return {"status": status, "fields": lines, "written": tomllib.loads(tuned.read_text())}
