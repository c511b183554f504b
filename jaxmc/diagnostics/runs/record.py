"""The data of a run, which `checks` judges. `Result` documents the fields, and adds methods."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core.batch import Batchable
from jaxmc.core.kernel import find_flags
from jaxmc.core.pytree import PyTree, Struct, static
from jaxmc.core.status import named

NUM_SUPERCHAINS = 32
BOUND_CHECK_PERIOD = 4  # steps. The check can cost as much as a cheap step.


class Counts(Struct):
    """For each chain, the steps after warm-up that raised each flag, thinned steps included.

    `rounded` counts those of every fourth step that ended within rounding of a constraint's bound.
    """

    divergent: Any
    invalid: Any
    capped: Any
    saturated: Any
    rounded: Any

    @staticmethod
    def zeros() -> "Counts":
        return Counts(*[jnp.int32(0)] * 5)

    @staticmethod
    def of(info: Any, wanted: Any) -> "Counts":
        """Those of one step, or zeros unless it is `wanted`."""

        def count(name: str) -> Any:
            flags = [jnp.any(flag) for flag in find_flags(info, name)]
            raised = functools.reduce(jnp.logical_or, flags, jnp.bool_(False))
            return (raised & wanted).astype(jnp.int32)

        names = ("divergent", "invalid", "capped", "saturated")
        return Counts.zeros().replace(**{name: count(name) for name in names})


class Record(Batchable):
    draws: PyTree
    info: PyTree
    kernel: Any
    target: Any
    state: Any
    warmup: Any
    counts: Counts
    num_steps: Any
    status: Any
    thin: int = static()
    has_walkers: bool = static()
    num_superchains: int | None = static()

    @property
    def _status(self) -> Any:
        """The status as it is stored, which only the cheap checks have entered."""
        return named(vars(self)["status"])

    @property
    def num_chains(self) -> int:
        """The number of chains."""
        return self.counts.divergent.shape[-1]

    @property
    def num_draws(self) -> int:
        """The number of draws in each chain."""
        return jax.tree.leaves((self.draws, self.info))[0].shape[self.counts.divergent.ndim]

    def _stored(self) -> dict[str, Any]:
        """What a file holds: every field but the target, in the order of the format."""
        names = ("kernel", "state", "num_steps", "status", "thin", "has_walkers", "num_superchains")
        fields = {name: vars(self)[name] for name in (*names, "draws", "info")}
        return fields | {"warmup": vars(self.warmup), "counts": vars(self.counts)}
