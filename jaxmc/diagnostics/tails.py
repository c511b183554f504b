"""The tail of what is averaged: its shape, and how much of the mean a run may have missed.

A run that met none of the rare large terms has too small a mean, and too small a variance to show
it. Only the shape of the largest terms that it did meet can tell.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxmc.diagnostics import arrays, layout
from jaxmc.diagnostics.arrays import AnyArray, namespace

FEWEST_IN_TAIL = 5
_MISSED_DRAWS = 3  # one run in twenty misses a region where it should have had so many
_LEAST_SPAN = 4  # a tail that spans a smaller factor does no harm, whatever shape is fitted to it
# The runs that missed the most also fit the lightest tails, and chains are slow to enter one.
_SAFETY, _SAFETY_FOR_CHAINS = 2, 4


class Tail(NamedTuple):
    """A generalised Pareto law for the excess of the largest of some sizes over `start`.

    The sizes have about 1/k finite moments. `share` of the `count` sizes lie above `start`.
    """

    k: AnyArray
    scale: AnyArray
    start: AnyArray
    largest: AnyArray
    share: AnyArray
    count: int  # type: ignore[assignment]

    @classmethod
    def of(cls, sizes: AnyArray) -> Self:
        """The fit along the last axis, to numbers that are not negative."""
        xp, count = namespace(sizes), sizes.shape[-1]
        top = arrays.largest(sizes, tail_length(count) + 1)
        unit = xp.where(top[..., 0] > 0, top[..., 0], 1)
        start = xp.maximum(top[..., -1] / unit, math.sqrt(np.finfo(top.dtype).tiny))
        excess = xp.maximum(top / unit[..., None] - start[..., None], 0)
        k, scale = fit_pareto(excess)
        share = (excess > 0).astype(top.dtype).sum(axis=-1) / count
        return cls(k, scale * unit, start * unit, top[..., 0], share, count)

    @property
    def is_wide(self) -> AnyArray:
        return self.largest > _LEAST_SPAN * self.start

    @property
    def is_heavy(self) -> AnyArray:
        """Whether the mean converges too slowly to be of use."""
        return (self.k >= reliable_below(self.count)) & self.is_wide

    def unseen(self, ess: AnyArray) -> AnyArray:
        """The part of the mean that lies beyond the reach of an unlucky run of this effective size.

        It is E(X − q)₊, for the q that is passed with a chance of 3/ESS. The fit is not trusted to
        put the mean excess there above the largest that was seen.
        """
        xp = namespace(self.k, ess)
        chance = xp.minimum(_MISSED_DRAWS / ess, self.share)
        excess = self.scale * (self.share / chance) ** self.k / (1 - self.k)
        excess = xp.where(self.k < 1, excess, np.inf)
        return chance * xp.fmin(excess, xp.maximum(self.largest - self.start, 0))

    def widening(self, error: AnyArray, ess: AnyArray, safety: float = _SAFETY) -> AnyArray:
        """The factor, 1 or more, by which the mean's error must grow to cover what is unseen."""
        error, ess = arrays.frozen((error, ess))
        factor = safety * self.unseen(ess) / error
        return namespace(factor).where((factor > 1) & (error > 0), factor, 1)


def allow_for_tail(
    block: AnyArray, mean: AnyArray, error: AnyArray, ess: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The error of each mean of a block, its effective size, and whether the mean seems infinite.

    The error stays as it is, unless it is too small to cover the unseen part of the mean.
    """
    xp = namespace(block)
    gaps = arrays.frozen(layout.pooled(block) - mean[:, None])
    # Only the side of the farthest draw is fitted. A short side would crowd the start of its tail.
    sizes = xp.maximum(xp.where((gaps.max(axis=1) < -gaps.min(axis=1))[:, None], -gaps, gaps), 0)
    # This bound on the unseen part spares most light tails their fit.
    most = _SAFETY_FOR_CHAINS * _MISSED_DRAWS * sizes.max(axis=1) / ess
    harmless = xp is np and not (most > error).any()
    if harmless or tail_length(sizes.shape[1]) < FEWEST_IN_TAIL:
        return error, ess, xp.zeros(len(block), bool)
    tail = Tail.of(sizes)
    factor = tail.widening(error, ess, _SAFETY_FOR_CHAINS)
    endless = (tail.k >= 1) & (tail.k < np.inf) & tail.is_wide & (factor > _SAFETY_FOR_CHAINS)
    return error * factor, ess / factor**2, endless


def tail_length(count: int, relative_ess: float = 1.0) -> int:
    """How many of the largest values make up the tail."""
    return min(math.ceil(min(count / 5, 3 * math.sqrt(count / relative_ess))), count - 1)


def reliable_below(count: int) -> float:
    """The tail shape above which so many terms give no useful estimate."""
    return min(1 - 1 / math.log10(max(count, 2)), 0.7)


@np.errstate(all="ignore")
def fit_pareto(excess: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The shape and scale of Zhang and Stephens (2009), for descending rows padded with zeros.

    The shape is −inf if a row has no excess, and +inf if it has too few.
    """
    xp, length = namespace(excess), excess.shape[-1]
    count = (excess > 0).sum(axis=-1)
    quartile = arrays.at_index(excess, xp.minimum(count - (count + 2) // 4, length - 1))
    size = count.astype(excess.dtype)
    num_nodes = 30 + xp.floor(xp.sqrt(size))
    # The nodes get the first axis, so that they broadcast against what belongs to a row.
    j = xp.arange(1, 31 + math.isqrt(length), dtype=excess.dtype).reshape(-1, *[1] * count.ndim)
    nodes = 1 / excess[..., 0] + (1 - xp.sqrt(num_nodes / (j - 0.5))) / (3 * quartile)

    def shape(b: AnyArray) -> AnyArray:
        return xp.log1p(-b[..., None] * excess).sum(axis=-1) / size

    shapes = shape(nodes)
    profile = size * (xp.log(-nodes / shapes) - shapes - 1)
    profile = xp.where((j <= num_nodes) & xp.isfinite(profile), profile, -np.inf)
    posterior = xp.exp(profile - profile.max(axis=0))
    b = (nodes * posterior).sum(axis=0) / posterior.sum(axis=0)
    k = shape(b)
    unfitted = xp.where(count == 0, -np.inf, np.inf).astype(excess.dtype)
    return xp.where(count >= FEWEST_IN_TAIL, (size * k + 5) / (size + 10), unfitted), -k / b
