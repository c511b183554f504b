"""Networks whose edges take a random time to cross, or fail at random."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._compiler import is_concrete
from jaxmc.core.checks import as_key, check_callable, check_positive
from jaxmc.core.closures import as_pytree_function
from jaxmc.core.devices import at_full_precision
from jaxmc.core.pytree import Struct, static

Edges = Sequence[tuple[Hashable, Hashable]]

_MAX_LISTED_EDGES = 8  # up to here, adding up every path beats relaxing the edges
_MAX_ENUMERATED_EDGES = 20


class _Graph(Struct):
    """Arcs (tail, head, edge) between numbered nodes. The source is node 0 and the sink node 1."""

    arcs: tuple[tuple[int, int, int], ...] = static()
    num_nodes: int = static()
    num_edges: int = static()

    def __init__(self, edges: Edges, source: Hashable, sink: Hashable, directed: bool) -> None:
        pairs = [tuple(edge) for edge in (edges.tolist() if hasattr(edges, "tolist") else edges)]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError("edges must list pairs of nodes, such as [(0, 1), (1, 2)].")
        if source == sink:
            raise ValueError(f"source and sink must differ, but both are {source!r}.")
        number = {source: 0, sink: 1}
        for pair in pairs:
            for node in pair:
                number.setdefault(node, len(number))
        arcs = [(number[a], number[b], edge) for edge, (a, b) in enumerate(pairs)]
        arcs += [] if directed else [(b, a, edge) for a, b, edge in arcs]
        self._set(arcs=tuple(arcs), num_nodes=len(number), num_edges=len(pairs))
        reached = {0}
        while more := {head for tail, head, _ in arcs if tail in reached} - reached:
            reached |= more
        if 1 not in reached:
            raise ValueError(f"No path of edges leads from source {source!r} to sink {sink!r}.")

    def per_edge(self, name: str, values: Any, shared: bool = False) -> Any:
        """Require one entry for each edge, or if `shared` one for all."""
        values = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
        if values.shape != (self.num_edges,) and not (shared and values.shape == ()):
            raise ValueError(
                f"{name} needs an entry for each of the {self.num_edges} edges, "
                f"but it has shape {values.shape}."
            )
        return values

    def distance(self, lengths: Array) -> Array:
        """The length of the shortest path from source to sink."""
        if self.num_edges <= _MAX_LISTED_EDGES:
            totals = [
                functools.reduce(jnp.add, [lengths[e] for e in p]) for p in self._paths(0, {0})
            ]
            return functools.reduce(jnp.minimum, totals)
        tails, heads, edges = np.array(self.arcs, np.int32).T

        def relax(_: Array, distances: Array) -> Array:  # one round of Bellman and Ford's method
            return distances.at[heads].min(distances[tails] + lengths[edges])

        start = jnp.full(self.num_nodes, jnp.inf, jnp.result_type(lengths, 0.0)).at[0].set(0)
        return lax.fori_loop(0, self.num_nodes - 1, relax, start)[1]

    def _paths(self, node: int, visited: set[int]) -> Iterator[tuple[int, ...]]:
        if node == 1:
            yield ()
            return
        for tail, head, edge in self.arcs:
            if tail == node and head not in visited:
                yield from ((edge, *rest) for rest in self._paths(head, visited | {head}))


class ShortestPath(Struct):
    """The time of the quickest route through a network with independent random edge times.

    Edge i takes the time `scales[i] * quantile(u[i])`, for a point u of the unit cube. Call the
    model with such a point, or `simulate` it from a key.

    Args:
        edges: Pairs of nodes, which may have any hashable names.
        source: Where routes start.
        sink: Where they end.
        scales: A positive factor for each edge, or one for all. They can be differentiated.
        quantile: Maps the vector u to times that are not negative. By default they are uniform.
        directed: Edges lead from their first node to their second only.

    Examples:
        >>> roads = jaxmc.models.ShortestPath(["ab", "bc", "ac"], "a", "c", scales=[1, 1, 4])
        >>> float(roads(jnp.array([0.5, 0.25, 0.5])))
        0.75
    """

    scales: Array
    quantile: Callable[[Array], Array] | None
    _graph: _Graph

    def __init__(
        self,
        edges: Edges,
        source: Hashable,
        sink: Hashable,
        *,
        scales: Any = 1.0,
        quantile: Callable[[Array], Array] | None = None,
        directed: bool = False,
    ) -> None:
        graph = _Graph(edges, source, sink, directed)
        scales = graph.per_edge("scales", scales, shared=True)
        check_positive("scales", scales)
        if quantile is not None:
            check_callable("quantile", quantile)
            quantile = as_pytree_function(quantile)
        self._set(scales=scales * 1.0, quantile=quantile, _graph=graph)

    @property
    def dim(self) -> int:
        """The number of edges."""
        return self._graph.num_edges

    def __call__(self, u: Array) -> Array:
        return self.shortest(self.times(u))

    def simulate(self, key: Array) -> Array:
        """One draw of the shortest time."""
        return self(jax.random.uniform(as_key(key), (self.dim,)))

    @at_full_precision
    def times(self, u: Array) -> Array:
        """The edge times at a point of the unit cube."""
        u = jnp.asarray(self._graph.per_edge("u", u))
        return self.scales * (u if self.quantile is None else self.quantile(u))

    def shortest(self, times: Array) -> Array:
        """The time of the quickest route, given the time of each edge."""
        return self._graph.distance(jnp.asarray(self._graph.per_edge("times", times)))


def bridge(scales: Any = (1.0, 2.0, 3.0, 1.0, 2.0)) -> ShortestPath:
    """The bridge network: min(T₁ + T₄, T₁ + T₃ + T₅, T₂ + T₃ + T₄, T₂ + T₅), with Tᵢ = aᵢUᵢ.

    With the default scales a, its mean is 1339/1440.

    Examples:
        >>> float(jaxmc.models.bridge()(jnp.array([0.25, 0.5, 0.5, 0.5, 0.5])))
        0.75
    """
    return ShortestPath([(0, 1), (0, 2), (1, 2), (1, 3), (2, 3)], 0, 3, scales=scales)


class Reliability(Struct):
    """Whether a network whose edges fail independently is cut between source and sink.

    Edge i fails when `u[i] < failure[i]`, for a point u of the unit cube. Call the model with such
    a point, or `simulate` it from a key. The mean is the unreliability. The outcome jumps, so its
    pathwise derivative in `failure` is useless: draw the edges by importance sampling for that.

    Args:
        edges: Pairs of nodes, which may have any hashable names.
        source: One end of the connection.
        sink: The other.
        failure: The probability that an edge fails, for each edge or one for all.
        directed: Edges lead from their first node to their second only.

    Examples:
        >>> network = jaxmc.models.Reliability(["ab", "bc", "ac"], "a", "c", failure=0.1)
        >>> round(float(network.unreliability()), 4)
        0.019
    """

    failure: Array
    _graph: _Graph

    def __init__(
        self,
        edges: Edges,
        source: Hashable,
        sink: Hashable,
        *,
        failure: Any,
        directed: bool = False,
    ) -> None:
        graph = _Graph(edges, source, sink, directed)
        failure = graph.per_edge("failure", failure, shared=True)
        if is_concrete(failure) and not np.all((failure >= 0) & (failure <= 1)):
            raise ValueError(f"failure must hold probabilities from 0 to 1, but it is {failure}.")
        self._set(failure=failure * 1.0, _graph=graph)

    @property
    def dim(self) -> int:
        """The number of edges."""
        return self._graph.num_edges

    def __call__(self, u: Array) -> Array:
        return self.is_cut(jnp.asarray(self._graph.per_edge("u", u)) < self.failure)

    def simulate(self, key: Array) -> Array:
        """One draw of whether the network is cut."""
        return self(jax.random.uniform(as_key(key), (self.dim,)))

    def is_cut(self, failed: Array) -> Array:
        """Whether every route holds one of the edges that are flagged as failed."""
        return self._graph.distance(jnp.asarray(self._graph.per_edge("failed", failed), float)) > 0

    def unreliability(self) -> Array:
        """The exact probability of a cut, summed over all states of at most 20 edges."""
        if self.dim > _MAX_ENUMERATED_EDGES:
            raise ValueError(
                f"{self.dim} edges have too many states to sum; the limit is "
                f"{_MAX_ENUMERATED_EDGES}. Use jaxmc.estimate(key, network.simulate, n)."
            )
        return _sum_over_states(self)


@jax.jit
def _sum_over_states(network: Reliability) -> Array:
    def term(state: Array) -> Array:
        failed = (state >> jnp.arange(network.dim)) & 1 == 1
        chance = jnp.prod(jnp.where(failed, network.failure, 1 - network.failure))
        return jnp.where(network.is_cut(failed), chance, 0)

    states = jnp.arange(2**network.dim)
    return lax.map(jax.checkpoint(term), states, batch_size=min(len(states), 4096)).sum()
