"""Compiles kernels around the proxy's own functions, and caches the machine code on disk."""

import contextlib
import functools
import hashlib
import inspect
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from cardlb import concurrency, distributions, ledger, policies, rules
from cardlb.capacity import overlap_rules

F = TypeVar("F", bound=Callable[..., Any])

# Kernels allocate nothing, so they need no reference counts, which would cost more than their logic.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def inlined(function: F) -> F:
    """Let kernels call a plain function, which stays callable from Python."""
    return cast(F, cast(Any, register_jitable)(forceinline=True, **_OPTIONS)(function))


_COMPILED = (concurrency, ledger, overlap_rules, rules)
for _function in [value for module in _COMPILED for value in vars(module).values()]:
    if inspect.isfunction(_function) and _function.__module__.startswith("cardlb."):
        inlined(_function)


def kernel(function: F, variant: str = "") -> F:
    """Compile on the first call. `variant` tells apart the closures of one function."""
    # numba's cache notices changes to the kernel's own file only, so the name covers the others.
    function.__qualname__ = f"{function.__name__}_{variant}_{_source_digest()}"
    compile_ = functools.partial(cast(Any, numba.njit), function, nogil=True, **_OPTIONS)
    # numba tries the package's folder and then the user's cache folder, and raises if both are read-only.
    with contextlib.suppress(RuntimeError):
        return cast(F, compile_(cache=True))
    with contextlib.suppress(RuntimeError, OSError):
        cast(Any, numba.config).CACHE_DIR = _private_temporary_folder()
        return cast(F, compile_(cache=True))
    return cast(F, compile_())


@functools.cache
def _source_digest() -> str:
    core = [Path(inspect.getfile(module)) for module in (*_COMPILED, distributions, policies)]
    files = [*core, *sorted(Path(__file__).parent.rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]


def _private_temporary_folder() -> str:
    folder = Path(tempfile.gettempdir(), f"cardlb-numba-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    if status.st_uid != os.getuid() or status.st_mode & 0o077 or not stat.S_ISDIR(status.st_mode):
        raise PermissionError(f"others could plant code in {folder}")
    return str(folder)
