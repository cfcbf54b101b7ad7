"""The papers' algorithms, over as many runs and evaluations as their papers used.

python -m benchmarks.papers [calibration] [sizing] [elsewhere]

`elsewhere` runs them on networks that played no part in choosing their settings.
"""

import math
import statistics
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks import data
from benchmarks.calibration import apulian, site_of
from benchmarks.sizing import holds_on_replay
from scheduler_service.calibration.calibrator import calibrate
from scheduler_service.calibration.fitting.fitter import FitOptions
from scheduler_service.hydraulics.model.inp import InpFile
from scheduler_service.hydraulics.model.reader import read_network
from scheduler_service.search.continuous import CALIBRATION_ALGORITHMS, SIZING_ALGORITHMS
from scheduler_service.sizing.designer import design
from scheduler_service.sizing.inputs.catalogue import read_catalogue
from scheduler_service.sizing.inputs.limits import Limits, head_limits
from scheduler_service.sizing.optimiser.search import SizingOptions
from scheduler_service.sizing.problem import SizingProblem
from tests.support.twins import DAY, record, with_demand, with_roughness

_PAPERS_MAPE = {"gwo": 0.016, "ga": 0.018, "iwo": 0.023, "ica": 0.085, "sa": 0.211}
_NEAR_FLOOR_MAPE = 0.019  # the paper's bounds allow nothing much under 0.0186
_EACH_PIPE = "group_by = 'pipe'\nhold_out = '0%'\ntime_limit = '1h'"
_ELSEWHERE_RUNS, _ELSEWHERE_EVALUATIONS = 3, 10_000


@dataclass(frozen=True)
class Study:
    """What one paper did on one network."""

    network: str
    algorithm: str
    runs: int
    evaluations: int
    target: float
    published: str


_STUDIES = [
    Study("two_loop", "abc", 10, 6000, 419_000, "419,000 after 3,800"),
    Study("two_loop", "improved-abc", 10, 6000, 419_000, "419,000 after 2,800"),
    # The paper's design breaks a limit, so the target is the best that is known to be valid.
    Study("new_york", "abc", 10, 8000, 38_637_600, "38,128,800 after 7,100"),
    Study("new_york", "improved-abc", 10, 8000, 38_637_600, "38,128,800 after 6,200"),
    Study("kadu_reconstructed", "krill", 5, 68_000, 127_330_855, "127,330,855 after 44,200"),
    Study("irrigation1", "hbmo", 10, 1000, 46_310, "46,310 after 126"),  # it states no budget
]
_SIZED = {"new_york": tuple(map(str, range(101, 122)))}
_VELOCITIES_M_S = {"irrigation1": (0.5, 2.5)}


def variants(name: str) -> Iterator[str]:
    known = CALIBRATION_ALGORITHMS | SIZING_ALGORITHMS
    return (each for each in (name, f"{name}-paper") if each in known)


def show(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def spread(values: list[float], form: str) -> list[str]:
    """The best, the mean and the worst."""
    return [format(summary(values), form) for summary in (min, statistics.mean, max)]


def size(name: str, algorithm: str, evaluations: int, seed: int) -> tuple[float, int]:
    """The cost, infinite unless a replay bears it out, and the evaluations that it took."""
    stem = data.require(f"sizing/{name}.inp").with_suffix("")
    network, limits = read_network(Path(f"{stem}.inp")), Path(f"{stem}_limits.csv")
    problem = SizingProblem(
        network,
        _SIZED.get(name, tuple(network.pipes)),
        read_catalogue(Path(f"{stem}_catalogue.csv"), network),
        Limits(*head_limits(network, limits, None, None), *_VELOCITIES_M_S.get(name, ())),
    )
    options = SizingOptions(
        algorithm=algorithm, max_evaluations=evaluations, seed=seed, time_limit_s=3600, workers=1
    )
    done = design(problem, options)
    with tempfile.TemporaryDirectory() as folder:
        (sized := Path(folder, "sized.inp")).write_text(done.model.text)
        is_valid = done.design.feasible and holds_on_replay(sized, limits)
    return done.design.cost if is_valid else math.inf, done.design.search.best_after


def calibration() -> None:
    show("Algorithm", "Evaluations", "Best", "Mean", "Worst", "On target", "Paper's best")
    print("|---|" + "--:|" * 6)
    for name, published in _PAPERS_MAPE.items():
        for algorithm in variants(name):
            results = (apulian(algorithm, seed, _EACH_PIPE) for seed in range(10))
            mapes = [result.all_data.mape_after for result in results]
            hits = sum(mape <= max(published, _NEAR_FLOOR_MAPE) for mape in mapes)
            evaluations = f"{CALIBRATION_ALGORITHMS[algorithm].evaluations:,}"
            show(algorithm, evaluations, *spread(mapes, ".4f"), f"{hits} of 10", published)


def sizing() -> None:
    show("Network", "Algorithm", "Best", "Mean", "Worst", "On target", "Best after", "Paper's best")
    print("|---|---|" + "--:|" * 6)
    for study in _STUDIES:
        for algorithm in variants(study.algorithm):
            runs = [
                size(study.network, algorithm, study.evaluations, seed)
                for seed in range(study.runs)
            ]
            costs = [cost for cost, _ in runs]
            hits = f"{sum(cost <= study.target for cost in costs)} of {study.runs}"
            after = f"{min(runs)[1]:,}"
            show(study.network, algorithm, *spread(costs, ",.0f"), hits, after, study.published)


def twin_mape(algorithm: str, seed: int) -> float:
    """Fossolo over a day, with five exact gauges and a meter. A perfect fit scores 0."""
    inp = InpFile.read(data.require("sizing/fossolo.inp")).with_lines("PATTERNS", [f"day {DAY}"])
    inp = inp.with_setting("OPTIONS", "Pattern", "day")
    inp = inp.with_setting("OPTIONS", "Demand Multiplier", "0.4")  # the file's are the peak
    site = site_of(inp.with_setting("TIMES", "Pattern Timestep", "1:00"), _EACH_PIPE)
    rng, network = np.random.default_rng(0), site.network
    factors = dict(zip(network.pipes, rng.uniform(0.6, 1, len(network.pipes)), strict=True))
    hourly = rng.uniform(0.7, 1.3, 24)
    real = with_demand(
        with_roughness(network, lambda p: factors[p.id]), lambda _, h: hourly[h % 24]
    )
    mains = [n for n, k in network.links.items() if {k.start, k.end} & set(network.reservoirs)]
    gauges = rng.choice(list(network.junctions), 5, replace=False).tolist()
    measured = record(site, real, 24, 3600, mains).measure(
        [*(("pressure", name) for name in gauges), *(("flow", name) for name in mains)]
    )
    options = FitOptions(algorithm=algorithm, max_evaluations=_ELSEWHERE_EVALUATIONS, seed=seed)
    return calibrate(site, measured, options).result.all_data.mape_after


def elsewhere() -> None:
    """The mean cost of GoYang's designs, and the MAPE of one fit to Fossolo."""
    show("Network", "Algorithm", "Result")
    print("|---|---|--:|")
    seeds = range(_ELSEWHERE_RUNS)
    for algorithm in ("auto", *SIZING_ALGORITHMS):
        costs = [size("goyang", algorithm, _ELSEWHERE_EVALUATIONS, s)[0] for s in seeds]
        show("goyang", algorithm, f"{statistics.mean(costs):,.0f}")
    for algorithm in CALIBRATION_ALGORITHMS:
        show("fossolo", algorithm, f"{twin_mape(algorithm, seed=0):.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (calibration, sizing, elsewhere)}
    if not set(sys.argv[1:]) <= set(parts):
        sys.exit(__doc__)
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
        print()
