"""Trees and loops in the network, with all its sources taken as one node."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra

from scheduler_service.hydraulics.solving.simulation import Floats
from scheduler_service.sizing.slack import LimitArrays, Rows


def shortest_path_tree(arrays: LimitArrays, lengths: Floats) -> NDArray[np.bool_]:
    """Which links lie on the shortest ways from the sources."""
    return np.isin(np.arange(len(lengths)), _links_in(arrays, lengths))


def random_loop(arrays: LimitArrays, flows_m3s: Floats, rng: np.random.Generator) -> list[int]:
    """The links of a loop that one little-used link closes. There may be none."""
    link_in = _links_in(arrays, 1 / (flows_m3s + 1e-9))
    if not len(chords := np.setdiff1d(np.arange(len(flows_m3s)), link_in)):
        return []
    starts, ends = _ends(arrays)
    loop = {chord := int(rng.choice(chords))}
    for node in (starts[chord], ends[chord]):
        while (link := int(link_in[node])) >= 0:
            loop ^= {link}
            node = starts[link] + ends[link] - node
    return sorted(loop)


def _ends(arrays: LimitArrays) -> tuple[Rows, Rows]:
    return np.minimum(arrays.starts, arrays.junction_count), np.minimum(
        arrays.ends, arrays.junction_count
    )


def _links_in(arrays: LimitArrays, lengths: Floats) -> Rows:
    """For each node, the link by which the shortest way reaches it; -1 for the source."""
    source, ends = arrays.junction_count, np.sort(_ends(arrays), axis=0)
    shortest = {(int(ends[0, n]), int(ends[1, n])): n for n in np.argsort(-lengths).tolist()}
    links = np.array(list(shortest.values()))
    graph = coo_array(
        (lengths[links] + 1e-9, tuple(ends[:, links].astype(np.int32))), (source + 1, source + 1)
    )
    _, before = dijkstra(graph.tocsr(), directed=False, indices=source, return_predecessors=True)
    return np.array(
        [shortest.get((min(pair), max(pair)), -1) for pair in enumerate(before.tolist())]
    )
