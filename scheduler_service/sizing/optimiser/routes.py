"""Trees and loops in the network, with all its sources taken as one node."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.slack import Gauge, Rows


def shortest_path_tree(gauge: Gauge, lengths: Floats) -> NDArray[np.bool_]:
    """Which links lie on the shortest ways from the sources."""
    return np.isin(np.arange(len(lengths)), _links_in(gauge, lengths))


def random_loop(gauge: Gauge, flows_m3s: Floats, rng: np.random.Generator) -> list[int]:
    """The links of a loop that one little-used link closes. There may be none."""
    link_in = _links_in(gauge, 1 / (flows_m3s + 1e-9))
    if not len(chords := np.setdiff1d(np.arange(len(flows_m3s)), link_in)):
        return []
    starts, ends = _ends(gauge)
    loop = {chord := int(rng.choice(chords))}
    for node in (starts[chord], ends[chord]):
        while (link := int(link_in[node])) >= 0:
            loop ^= {link}
            node = starts[link] + ends[link] - node
    return sorted(loop)


def _ends(gauge: Gauge) -> tuple[Rows, Rows]:
    return np.minimum(gauge.starts, gauge.junction_count), np.minimum(
        gauge.ends, gauge.junction_count
    )


def _links_in(gauge: Gauge, lengths: Floats) -> Rows:
    """For each node, the link by which the shortest way reaches it; -1 for the source."""
    source, ends = gauge.junction_count, np.sort(_ends(gauge), axis=0)
    shortest = {(int(ends[0, n]), int(ends[1, n])): n for n in np.argsort(-lengths).tolist()}
    links = np.array(list(shortest.values()))
    graph = coo_array(
        (lengths[links] + 1e-9, tuple(ends[:, links].astype(np.int32))), (source + 1, source + 1)
    )
    _, before = dijkstra(graph.tocsr(), directed=False, indices=source, return_predecessors=True)
    return np.array(
        [shortest.get((min(pair), max(pair)), -1) for pair in enumerate(before.tolist())]
    )
