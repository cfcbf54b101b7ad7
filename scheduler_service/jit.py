"""Compile inner loops with numba, and keep the machine code between runs."""

import hashlib
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
_PACKAGE = Path(__file__).parent


def kernel(function: F) -> F:
    """A compiled function that Python calls. It may not allocate, which makes it quick to build."""
    import numba  # slow, and a process that only coordinates never needs it

    folder, usual = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or usual
    try:
        return cast(F, numba.njit(function, cache=bool(folder), _nrt=False, error_model="numpy"))
    finally:
        numba.config.CACHE_DIR = usual


def inner(function: F) -> F:
    """A compiled function that only kernels call."""
    import numba

    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    return cast(F, numba.njit(function, _nrt=False, **options))


def is_cached(kernel_name: str) -> bool:
    folder, tag = _cache_folder(), f"py{sys.version_info.major}{sys.version_info.minor}"
    return folder is not None and any(Path(folder).glob(f"*/*.{kernel_name}-*.{tag}.nbi"))


@cache
def _cache_folder() -> str | None:
    """Named after all kernel sources, since numba does not notice a change in a file it calls."""
    sources = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*kernel.py")))
    name = f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    parents: tuple[Path | str | None, ...] = (
        os.environ.get("NUMBA_CACHE_DIR"),
        _PACKAGE / "__pycache__",
        Path(user_cache, "pump-scheduler"),
    )
    for parent in filter(None, parents):
        try:
            (folder := Path(parent, name)).mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return str(folder)
    return None
