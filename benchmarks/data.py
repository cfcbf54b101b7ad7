"""Where the benchmarks' input files are.

The project and wntr hold enough for `make benchmark`. The larger set is looked for in the folder
that BENCHMARK_DATA names; docs/benchmarks.md says where to get each file.
"""

import os
from importlib.util import find_spec
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "scheduler_service/example"
WNTR = Path(find_spec("wntr").origin).parent  # found without the seconds that importing it takes

_BUNDLED = {
    "networks/example.inp": EXAMPLE / "main.inp",
    "networks/net1.inp": WNTR / "library/networks/Net1.inp",
    "networks/net3.inp": WNTR / "library/networks/Net3.inp",
    "networks/net6.inp": WNTR / "library/networks/Net6.inp",
    "networks/ky4.inp": WNTR / "library/networks/ky4.inp",
}


def find(name: str) -> Path | None:
    """A file such as networks/ctown.inp, or None if this machine does not have it."""
    if name in _BUNDLED:
        return _BUNDLED[name]
    folder = os.environ.get("BENCHMARK_DATA")
    path = Path(folder, name).resolve() if folder else None
    return path if path and path.exists() else None


def require(name: str) -> Path:
    if (path := find(name)) is None:
        raise SystemExit(
            f"This benchmark needs {name}. Set BENCHMARK_DATA to a folder that has it; "
            "docs/benchmarks.md says where to get it."
        )
    return path


def network(name: str) -> Path:
    return require(f"networks/{name}.inp")
