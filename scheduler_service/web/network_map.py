"""The geometry of a network's map, which `templates/design.html` draws as SVG."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from scheduler_service.hydraulics.analysis.topology import nearest
from scheduler_service.hydraulics.model.network import Network
from scheduler_service.hydraulics.solving.simulation import Floats

WIDTH, _MOST_HEIGHT, _EDGE = 1000, 760, 45
_PIVOTS = 30
_BOW = 14.0  # between pipes that join the same two nodes

Point = tuple[float, float]


@dataclass(frozen=True)
class Layout:
    height: float
    nodes: dict[str, Point]
    paths: dict[str, str]  # by link
    middles: dict[str, Point]
    is_schematic: bool  # the model has no coordinates


def lay_out(network: Network) -> Layout:
    given = {name: points[-1] for name, points in _points(network, "COORDINATES").items()}
    is_schematic = (
        len(set(given.values())) < 2
        or len(given.keys() & set(network.nodes)) < len(network.nodes) / 2
    )
    if is_schematic:
        places, bends = _schematic(network), {}
    else:
        places, bends = _filled_in(network, given), _points(network, "VERTICES")
    every = np.vstack(
        [list(places.values()), *(bends.get(name) or np.empty((0, 2)) for name in network.links)]
    )
    low, extent = every.min(axis=0), np.maximum(np.ptp(every, axis=0), 1e-9)
    scale = min((WIDTH - 2 * _EDGE) / extent[0], (_MOST_HEIGHT - 2 * _EDGE) / extent[1])
    height, left = scale * extent[1] + 2 * _EDGE, (WIDTH - scale * extent[0]) / 2

    def drawn(point: Point) -> Point:
        x, y = scale * (np.array(point) - low)
        return round(left + x, 1), round(height - _EDGE - y, 1)

    nodes, paths, middles = {name: drawn(places[name]) for name in network.nodes}, {}, {}
    straight: dict[frozenset[str], int] = defaultdict(int)
    for name, link in network.links.items():
        line = np.array([nodes[link.start], *map(drawn, bends.get(name, ())), nodes[link.end]])
        if len(line) == 2:
            bow = straight[pair := frozenset((link.start, link.end))]
            straight[pair] += 1
            across = (
                (line[1] - line[0])[::-1]
                * [1, -1]
                / max(float(np.hypot(*(line[1] - line[0]))), 1e-9)
            )
            line = np.array([line[0], line.mean(axis=0) + bow * _BOW * across, line[1]])
        paths[name] = "M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in line)
        middles[name] = (round(line[len(line) // 2][0], 1), round(line[len(line) // 2][1], 1))
    return Layout(round(height), nodes, paths, middles, is_schematic)


def _points(network: Network, section: str) -> dict[str, list[Point]]:
    found = defaultdict(list)
    for row in network.inp.rows(section):
        try:
            if np.isfinite(point := (float(row[1]), float(row[2]))).all():
                found[row[0]].append(point)
        except (ValueError, IndexError):  # EPANET passes over these too
            continue
    return found


def _filled_in(network: Network, given: dict[str, Point]) -> dict[str, Point]:
    """A node without coordinates stands at the nearest that has them."""
    known = {name: given[name] for name in network.nodes if name in given}
    closest, first = nearest(network, known), next(iter(known))
    return {name: known[closest.get(name, first)] for name in network.nodes}


def _schematic(network: Network) -> dict[str, Point]:
    """Pivot MDS (Brandes and Pich 2006) on distances in links, with ties pulled apart."""
    rows, count = {name: n for n, name in enumerate(network.nodes)}, len(network.nodes)
    ends = np.array(
        [(rows[k.start], rows[k.end]) for k in network.links.values()], dtype=np.int32
    ).T
    rng = np.random.default_rng(0)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (count, count)).tocsr()
    hops = dijkstra(
        graph, directed=False, unweighted=True, indices=rng.permutation(count)[:_PIVOTS]
    ).T
    squares: Floats = np.where(np.isfinite(hops), hops, hops[np.isfinite(hops)].max() + 1) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, weights, _ = np.linalg.svd(centred, full_matrices=False)
    places = vectors[:, :2] * np.sqrt(weights[:2])
    places += rng.normal(0, 0.15 * np.ptp(places) / hops[np.isfinite(hops)].max(), places.shape)
    return {name: (x, y) for name, (x, y) in zip(network.nodes, places.tolist(), strict=True)}
