"""What the slice samplers share: a step that can be taken whole, or as a state machine."""

from typing import Any

from jax import Array

from jaxmc.core.checks import as_key
from jaxmc.core.kernel import Kernel
from jaxmc.mcmc.mechanics.bracket import SliceInfo, Sweep
from jaxmc.mcmc.mechanics.state_machine import StateMachine


class SliceKernel(Kernel):
    """Base of the kernels whose step is a `Sweep`."""

    def step(self, key: Array, target: Any, state: Any) -> tuple[Any, SliceInfo]:
        return self._sweep(as_key(key), target, state).run()

    def _as_state_machine(self, key: Array, target: Any, state: Any) -> StateMachine:
        return self._sweep(key, target, state).as_state_machine()

    def _sweep(self, key: Array, target: Any, state: Any) -> Sweep:
        raise NotImplementedError
