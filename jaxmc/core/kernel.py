"""The kernel protocol: one step of one chain, and a declaration of what warm-up should tune."""

import dataclasses
import inspect
from typing import Any, Self

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmc.core.checks import as_key
from jaxmc.core.devices import at_full_precision
from jaxmc.core.pytree import PyTree, Struct

UNADJUSTED_ACCEPTANCE = 0.97
"""An unadjusted step size is tuned until the accept step, had it run, would pass this share."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuning:
    """What a kernel asks of warm-up. Of the settings named here, those left `None` are tuned.

    Attributes:
        acceptance: Tune the field `step_size` until `info.acceptance` has this mean.
        step_power: The best step size in d whitened dimensions is about d to the minus this.
        metric: Fit the field `metric` to the states that `Kernel.locate` reports.
        scale_free: The metric does not set the length of a step. Otherwise warm-up tunes its
            overall size to suit a `step_size` that was given.
        trajectory: Tune the field `num_steps` by ChEES, from `state.momentum` at the end of the
            trajectory, `info.num_steps` and `info.accepted`.
        depth: Set the field `min_depth`, the doublings that a trajectory should at least make.
        custom: Call `Kernel.retune` with the mean of `Kernel.statistic` after each window.
        pace: How many steps of this kernel do the work of one step of NUTS in d dimensions, as
            (a, b) for a·dᵇ. It scales the length of the warm-up windows.
        copies: The kernel runs this many copies of each of its `parts`. Their settings, states
            and infos then have a leading axis of this length, and each copy is tuned by itself.
        coordinates: Warm-up may hand the kernel a target in coordinates that take out funnels. The
            kernel must then reach it through a `Chart`, as NUTS does.
        longest_step: A bound on the tuned `step_size`, for a kernel that would accept any.
    """

    acceptance: Any = None
    step_power: float = 0.5
    metric: bool = False
    trajectory: bool = False
    custom: bool = False
    pace: tuple[float, float] = (5.0, 0.0)
    copies: int | None = None
    depth: bool = False
    scale_free: bool = False
    coordinates: bool = False
    longest_step: Any = None


class Kernel(Struct):
    """A Markov kernel: it moves one chain by one step, and its fields are its settings.

    A subclass writes `init` and `step`. Its state is a pytree with the attribute `position`. Its
    info is any pytree; the runner understands the attributes `acceptance` (a probability),
    `logdensity`, `energy`, and the flags `divergent`, `invalid` (a NaN or +inf was met), `capped`
    (a loop hit its limit) and `saturated` (a trajectory did).

    A kernel built from others holds them in a tuple field `parts`, and its state and info hold
    theirs in `parts` too. Warm-up then tunes each. If a step may skip parts, `info.ran` holds a
    flag for each.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # These run a user's functions, and a user's own loop calls them past every entry point.
        for name in "init", "step", "refresh", "draw_noise", "apply_noise", "propose":
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, at_full_precision(method))

    def init(self, key: Array, target: Any, position: PyTree) -> Any:
        """The state of a chain that stands at `position`."""
        raise NotImplementedError

    def step(self, key: Array, target: Any, state: Any) -> tuple[Any, Any]:
        """The next state, and a report on the step.

        The state must be this target's. If that has changed since, call `refresh` first.
        """
        raise NotImplementedError

    def refresh(self, key: Array, target: Any, state: Any, position: PyTree) -> Any:
        """The state after someone else moved the chain or changed its target.

        Override it to keep what does not depend on either, such as a momentum.
        """
        return self.init(key, target, position)

    def tuning(self) -> Tuning:
        """What warm-up should tune. By default, nothing."""
        return Tuning()

    def locate(self, state: Any) -> tuple[Array, Array | None]:
        """The vector on which the metric acts, and the gradient there if it is known."""
        if hasattr(state, "vector"):
            return state.vector, getattr(state, "gradient", None)
        return ravel_pytree(state.position)[0], None

    def statistic(self, state: Any, info: Any) -> PyTree:
        """What `retune` needs from one step, for a kernel that declares `Tuning(custom=True)`."""
        raise NotImplementedError

    def retune(self, mean: PyTree) -> Self:
        """A copy with the same structure, tuned from the mean `statistic` of a warm-up window."""
        raise NotImplementedError

    def continuous(self, position: PyTree) -> PyTree:
        """For each leaf, whether it may take any real value that its constraint allows.

        The runner makes floats of those leaves and disperses them. It leaves the others alone,
        since noise would push a discrete state off its lattice.
        """
        tuning = self.tuning()
        return jax.tree.map(lambda _: tuning.metric or tuning.acceptance is not None, position)

    @property
    def handles_constraints(self) -> bool:
        """If false, the runner hands the kernel an unconstrained target and maps the draws back."""
        return False

    @property
    def uses_gradient(self) -> bool:
        """Whether the kernel differentiates the log density in the whole position."""
        return False

    @property
    def differentiable(self) -> bool:
        """Whether the draws are smooth in the target, so that autodiff through them is right."""
        return False

    @property
    def has_walkers(self) -> bool:
        """Whether `state.position` has a leading axis of interacting walkers."""
        return False


def find_field(report: Any, name: str, parts: str = "parts") -> list[Any]:
    """The values of an attribute in a state or info and in its parts, outermost first."""
    value = report.get(name) if isinstance(report, dict) else getattr(report, name, None)
    inner = getattr(report, parts, None) or getattr(report, "parts", ())
    nested = [found for part in inner for found in find_field(part, name, parts)]
    return nested if value is None else [value, *nested]


def find_flags(info: Any, name: str) -> list[Any]:
    """As `find_field`, leaving out the parts that follow another law, such as hot replicas."""
    return find_field(info, name, "_parts_on_target")


class SplitKernel(Kernel):
    """A kernel whose noise does not depend on where the chain is.

    Drawing the noise apart from applying it gives common random numbers and couplings.
    """

    def draw_noise(self, key: Array, state: Any) -> PyTree:
        """All the randomness of one step. Only the shapes and types of `state` may be used."""
        raise NotImplementedError

    def apply_noise(self, noise: PyTree, target: Any, state: Any) -> tuple[Any, Any]:
        """The step that this noise determines."""
        raise NotImplementedError

    def step(self, key: Array, target: Any, state: Any) -> tuple[Any, Any]:
        return self.apply_noise(self.draw_noise(as_key(key), state), target, state)
