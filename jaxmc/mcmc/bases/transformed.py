"""A tuned kernel, together with the coordinates that it was tuned in."""

from typing import Any, Self

from jax import Array

from jaxmc.core.kernel import Kernel
from jaxmc.core.pytree import PyTree, Struct
from jaxmc.core.target import Target, as_target
from jaxmc.mcmc.mechanics.bijection import Bijection


class Transformed(Kernel):
    """Hands its kernel the target in other coordinates. It has that kernel's settings as its own.

    A state's `position` is the user's, while its `vector`, `logdensity` and `gradient` are those
    of the other coordinates.
    """

    kernel: Any
    bijection: Bijection
    handles_constraints = uses_gradient = True

    def init(self, key: Array, target: Any, position: PyTree) -> Any:
        return self.kernel.init(key, self._seen(target), position)

    def refresh(self, key: Array, target: Any, state: Any, position: PyTree) -> Any:
        return self.kernel.refresh(key, self._seen(target), state, position)

    def step(self, key: Array, target: Any, state: Any) -> tuple[Any, Any]:
        state, info = self.kernel.step(key, self._seen(target), state)
        return state, without_jacobian(self.bijection, state, info)

    def continuous(self, position: PyTree) -> PyTree:
        return self.kernel.continuous(position)

    def replace(self, **changes: Any) -> Self:
        own = {name: changes.pop(name) for name in ("kernel", "bijection") if name in changes}
        return super().replace(
            **own | {"kernel": own.get("kernel", self.kernel).replace(**changes)}
        )

    def __getattr__(self, name: str) -> Any:
        if name not in getattr(vars(self).get("kernel"), "_field_names", ()):
            raise AttributeError(name)
        return getattr(self.kernel, name)

    def _seen(self, target: Any) -> Target:
        return as_target(target).replace(_bijection=self.bijection)


def split(kernel: Any) -> tuple[Any, Bijection | None]:
    """The kernel itself, and its coordinates if they are not the target's."""
    return (kernel.kernel, kernel.bijection) if isinstance(kernel, Transformed) else (kernel, None)


def join(kernel: Any, bijection: Bijection | None) -> Any:
    """Undo `split`."""
    return kernel if bijection is None else Transformed(kernel, bijection)


def without_jacobian(bijection: Bijection | None, state: Any, info: Any) -> Any:
    """A step's report, with the log density that the target has in its own coordinates."""
    if bijection is None or not (isinstance(info, Struct) and hasattr(info, "logdensity")):
        return info
    log_jacobian = bijection.forward(state.vector)[1]
    return info.replace(logdensity=info.logdensity - log_jacobian.astype(info.logdensity.dtype))
