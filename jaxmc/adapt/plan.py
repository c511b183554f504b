"""What there is to tune in a kernel and in each of its parts."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.adapt.rules import ALL, CUSTOM, METRIC, STEP_SIZE
from jaxmc.adapt.rules.rule import Rule
from jaxmc.core.kernel import Kernel
from jaxmc.core.pytree import take

_SLOWEST_PACE = 200.0  # it bounds the warm-up of a random walk in many dimensions


@dataclasses.dataclass(frozen=True)
class Plan:
    """The rules for the settings that the user left unset, in the shape of the kernel's tree."""

    rules: tuple[Rule, ...] = ()
    copies: int | None = None
    parts: tuple["Plan", ...] = ()

    @staticmethod
    def of(kernel: Kernel, among: Sequence[Rule] = ALL) -> "Plan":
        own = tuple(rule for rule in among if rule.applies(kernel))
        parts = tuple(Plan.of(part, among) for part in getattr(kernel, "parts", ()))
        return Plan(own, kernel.tuning().copies, parts) if any(parts) else Plan(own)

    @staticmethod
    def to_retune(kernel: Any, state: Any) -> "Plan":
        """The rules for the metric, the step size and the custom settings that a kernel has.

        The kernel must keep its structure, so that a loop can carry it. So a setting with no value
        stays without one, and a metric is refitted only if it has the form of a fitted one.
        """
        own: list[Rule] = [CUSTOM] if CUSTOM.applies(kernel) else []
        for rule in (STEP_SIZE, METRIC):
            if getattr(kernel, rule.field, None) is not None:
                unset = kernel.replace(**{rule.field: None})
                if rule.applies(unset) and _form(rule.guess(unset, state)) == _form(kernel):
                    own.insert(0, rule)
        parts = tuple(Plan.to_retune(*pair) for pair in _parts(kernel, state))
        return Plan(tuple(own), kernel.tuning().copies, parts) if any(parts) else Plan(tuple(own))

    def __bool__(self) -> bool:
        return bool(self.rules or self.parts)

    def __contains__(self, rule: Rule) -> bool:
        return rule in self.rules

    def merge(self, given: Any, tuned: Any) -> Any:
        """The kernel `given`, with the settings of this plan taken from `tuned`."""
        if CUSTOM in self:
            return tuned
        changes = {rule.field: getattr(tuned, rule.field) for rule in self.rules if rule.field}
        if self.parts:
            changes["parts"] = tuple(map(Plan.merge, self.parts, given.parts, tuned.parts))
        return given.replace(**changes)

    def map_parts(
        self, function: Callable[..., Any], *nodes: Any, axes: Sequence[Any] | int = 0
    ) -> tuple[Any, ...]:
        """Call `function(plan, *nodes)` for each part, under `vmap` if the part has copies.

        Each node is a tuple with an entry for each part, or has one as its attribute `parts`.
        `axes` says where the copies lie in the arguments.
        """
        results = []
        for i, plan in enumerate(self.parts):
            apply = jax.tree_util.Partial(lambda *args, plan=plan: function(plan, *args))
            if self.copies is not None:
                apply = jax.vmap(apply, axes, axis_size=self.copies)
            results.append(apply(*(getattr(node, "parts", node)[i] for node in nodes)))
        return tuple(results)


def pace_of(kernel: Kernel, state: Any) -> float:
    """About how many steps of the slowest part do the work of one step of NUTS."""
    return min(max(1.0, *_paces(kernel, state)), _SLOWEST_PACE)


def _paces(kernel: Kernel, state: Any) -> Iterator[float]:
    factor, power = kernel.tuning().pace
    yield factor * (kernel.locate(state)[0].shape[-1] ** power if power else 1)
    for pair in _parts(kernel, state):
        yield from _paces(*pair)


def _parts(kernel: Kernel, state: Any) -> Iterator[tuple[Any, Any]]:
    """Each part with its state, or one copy of those."""
    for pair in zip(getattr(kernel, "parts", ()), getattr(state, "parts", ()), strict=False):
        yield pair if kernel.tuning().copies is None else take(pair, 0)


def _form(kernel: Any) -> Any:
    return jax.tree.structure(kernel), [jnp.shape(x) for x in jax.tree.leaves(kernel)]
