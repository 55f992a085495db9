"""Two services that do real work on gunicorn's sync worker, and seeded requests for each."""

import random
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from image_jobs import EXAMPLE, make_jobs

_MEDIAN_WIDTH = 600  # pixels, for jobs of about 40 ms on average
_SOURCE_BYTES = range(5000, 250_000)


class Upload(NamedTuple):
    target: str
    body: bytes


class Service(NamedTuple):
    module: str
    uploads: Callable[[int, int], list[Upload]]  # so many, from a seed

    def command(self, port: int) -> list[str]:
        flags = [f"--bind=127.0.0.1:{port}", "--worker-class=sync", "--no-control-socket"]
        flags.append(f"--pythonpath={Path(__file__).resolve().parent},{EXAMPLE}")
        return [sys.executable, "-m", "gunicorn", *flags, f"timed_app:timed('{self.module}')"]


def _images(count: int, seed: int) -> list[Upload]:
    return [Upload(job.target, job.body) for job in make_jobs(count, seed, _MEDIAN_WIDTH)]


def _sources(count: int, seed: int) -> list[Upload]:
    """The modules of Python's own library, and its C headers. Long ones come more often."""
    library, headers = (Path(sysconfig.get_path(name)) for name in ("stdlib", "include"))
    found = [("python", path) for pattern in ("*.py", "*/*.py") for path in sorted(library.glob(pattern))]
    found = [
        (language, path) for language, path in found if path.parent.name not in ("test", "site-packages")
    ]
    found += [("c", path) for path in sorted(headers.glob("*.h"))]
    files = [
        (language, path.read_bytes()) for language, path in found if path.stat().st_size in _SOURCE_BYTES
    ]
    rng, weights = random.Random(seed), [len(source) ** 0.4 for _, source in files]
    return [
        Upload(f"/highlight?language={language}&numbers={rng.randrange(2)}", source)
        for language, source in rng.choices(files, weights, k=count)
    ]


SERVICES = {"images": Service("app", _images), "highlight": Service("highlight_app", _sources)}
