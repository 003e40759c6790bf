"""The graph that is shared out over the ranks, against SciPy on the whole of it."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import COMM

from lod_fenicsx.runtime.graphs import SharedGraph
from lod_fenicsx.runtime.parallel import share


@pytest.mark.parametrize("seed", range(4))
def test_distances_and_components(seed):
    random, size = np.random.default_rng(seed), 60
    links = np.unique(np.sort(random.integers(size, size=(55, 2))), axis=0)
    lengths, values = random.random(len(links)), random.random(size)
    sources, chosen = random.random(size) < 0.1, random.random(size) < 0.8
    whole = sp.csr_array((lengths, links.T.astype(np.int32)), shape=(size, size))
    own, mine = share(COMM, size), random.integers(COMM.size, size=len(links)) == COMM.rank
    graph = SharedGraph(COMM, own.stop - own.start, links[mine])

    distances = sp.csgraph.dijkstra(whole, directed=False, indices=np.flatnonzero(sources), min_only=True)
    found = graph.is_within(1.5, graph.fetch(sources[own]), lengths[mine])
    assert np.array_equal(found, distances[graph.names] <= 1.5)

    labels = sp.csgraph.connected_components(whole[chosen][:, chosen], directed=False)[1]
    least = values.copy()
    least[chosen] = [values[chosen][labels == label].min() for label in labels]
    found = graph.least_in_components(chosen[graph.names], values[graph.names])
    assert np.array_equal(found, least[graph.names])
