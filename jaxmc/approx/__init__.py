"""Normal approximations to a target: quick to fit, and each judged by importance sampling.

`laplace`, `pathfinder` and `variational` return a fit. It is normal, or a mixture of normals, in
the unconstrained coordinates, and an `exact.Distribution` of positions in yours. Its members are:

- `sample(key, shape=())` and `log_prob(x)`.
- `log_evidence`: an `Estimate` of the log of the target's integral, by importance sampling.
- `pareto_k`: the shape of the weights' tail. Above 0.7 the fit is of no use as a proposal.
- `status`: a `Status`, which is `UNRELIABLE` for all that would be a warning outside `jit`.
- `draws`: the importance sample, resampled by its smoothed weights. These are nearer to the
  target than those of `sample`, and may repeat.
- `location` and `metric`: the centre as a position, and the unconstrained covariance as an
  `mcmc.Metric`. For a mixture they are those of the heaviest part.
- `batch_shape` and `fit[i]`, for fits that come out of `vmap`.
"""

from jaxmc.approx.elbo import variational
from jaxmc.approx.mode import laplace
from jaxmc.approx.paths import pathfinder

__all__ = ["laplace", "pathfinder", "variational"]
