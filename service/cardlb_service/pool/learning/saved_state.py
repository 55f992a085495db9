"""Learned state on disk: a NumPy .npz with the recent jobs, and the tuner's choices as JSON.

Estimates and speeds are not stored, since they follow from the jobs.
"""

import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np

from cardlb import InputError, Thresholds
from cardlb.learning.learner import Choice, Learner
from cardlb.learning.window import ROW
from cardlb.policies import get_policy
from cardlb.shape import Shape
from cardlb_service.config.atomic_file import replace_file

FORMAT_VERSION = 1


def save(learner: Learner, path: Path) -> None:
    facts = {
        "format_version": FORMAT_VERSION,
        "jobs_at_present_rate": learner.window.length_since(learner.rate_since),
        "choices": [
            {"policy": policy, "workers": workers, "gain": gain, "shape": shape and shape._asdict()}
            for (policy, workers), (_, shape, gain) in learner.choices.items()
        ],
    }
    content = io.BytesIO()
    np.savez(content, facts=json.dumps(facts), jobs=learner.window.since(learner.sizes_since))
    replace_file(path, content.getvalue())


def restore(path: Path | None) -> Learner:
    """A file that cannot be read stops the start, since the next save would overwrite it."""
    learner = Learner()
    if path and not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write learning.state_file {path}: its folder must exist and be writable")
    if path is None or not path.exists() or not path.stat().st_size:
        return learner
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            facts, jobs = json.loads(str(saved["facts"])), saved["jobs"]
        if facts["format_version"] != FORMAT_VERSION:
            raise ValueError(
                f"it has format {facts['format_version']}, and this cardlb reads {FORMAT_VERSION}"
            )
        learner.window.add(jobs.astype(ROW, casting="equiv"))
        learner.rate_since = max(len(jobs) - int(facts["jobs_at_present_rate"]), 0)
        for entry in facts["choices"]:
            shape = entry["shape"] and Shape(
                **{name: tuple(values) for name, values in entry["shape"].items()}
            )
            if shape:
                get_policy(entry["policy"]).check(Thresholds(*shape), entry["workers"])
            choice = Choice("tuned" if shape else "fallback", shape, entry["gain"])
            learner.choices[entry["policy"], entry["workers"]] = choice
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        reason = "it is another kind of file" if "pickle" in str(error) else error
        raise InputError(
            f"cannot restore learned state from {path} ({reason}): move it away to start afresh"
        ) from None
    return learner
