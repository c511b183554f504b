"""A Monte Carlo estimate with its error bar."""

import statistics

import jax

from jaxmc.core.batch import Batchable
from jaxmc.core.checks import check_fraction
from jaxmc.core.pytree import PyTree, static
from jaxmc.core.status import Status, with_named_status


@with_named_status
class Estimate(Batchable):
    """An estimate and its standard error.

    Attributes:
        value: The estimate, a pytree.
        stderr: Its standard error, with the same structure.
        ess: The number of independent draws that would give this error, with the same structure.
        status: A `Status`, for failures inside `jit`.
        dof: Degrees of freedom of `stderr` where it rests on few replicates, else `None`.

    Examples:
        >>> low, high = jaxmc.Estimate(value=1.0, stderr=0.1, ess=100.0).interval()
        >>> round(low, 3), round(high, 3)
        (0.804, 1.196)
    """

    value: PyTree
    stderr: PyTree
    ess: PyTree
    status: jax.Array | int = Status.OK.value
    dof: int | None = static(default=None)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of a confidence interval: Student's t if `dof` is set, and normal otherwise."""
        check_fraction("level", level)
        if self.dof is None:
            width = statistics.NormalDist().inv_cdf((1 + level) / 2)
        else:
            from scipy.special import stdtrit

            width = float(stdtrit(self.dof, (1 + level) / 2))
        return (
            jax.tree.map(lambda value, error: value - width * error, self.value, self.stderr),
            jax.tree.map(lambda value, error: value + width * error, self.value, self.stderr),
        )
