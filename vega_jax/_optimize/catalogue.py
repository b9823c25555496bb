"""The algorithms, by the names under which saved fits and pickled searches hold them."""

from typing import Any

from vega_jax._optimize.adaptive.algorithm import AdaptiveVega
from vega_jax._optimize.paper import EliteWeighted, RandomMating, Vega, VoronoiPartitionSearch

ALGORITHMS: dict[str, Any] = {
    kind.__name__: kind for kind in (AdaptiveVega, EliteWeighted, RandomMating, Vega, VoronoiPartitionSearch)
}
