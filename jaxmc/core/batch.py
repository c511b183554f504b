"""Results that came out of `vmap`, and functions that treat each of their members apart."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ParamSpec, Self, TypeVar

import jax
import numpy as np

from jaxmc._compiler import is_concrete
from jaxmc.core import errors
from jaxmc.core.pytree import PyTree, Struct, is_key

P = ParamSpec("P")
T = TypeVar("T")
_MOST_NAMED = 5


class Batchable(Struct):
    """Base of the results that have a `status`, which is one number unless they are a batch."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that `vmap` has put before all others, or `()` for a single result."""
        return tuple(getattr(vars(self)["status"], "shape", ()))

    def __getitem__(self, index: Any) -> Self:
        """A member of a batch. A slice, a mask or an array of indices gives a smaller batch."""
        if not (shape := self.batch_shape):
            raise TypeError(f"This {type(self).__name__} is not a batch, so it has no members.")
        if is_concrete(index):  # NumPy refuses an index out of range, where JAX would clip it
            index = np.unravel_index(np.arange(math.prod(shape)).reshape(shape)[index], shape)
        return jax.tree.map(lambda leaf: _take(leaf, index, len(shape)), self)

    def _members(self) -> list[Self]:
        """Those of a concrete batch, in one list, with views of its arrays on the host.

        They are kept, since each keeps what it has found out about itself.
        """
        leaves = jax.tree.leaves(self)
        earlier, members = vars(self).get("_known", ([], None))
        if members is None or list(map(id, earlier)) != list(map(id, leaves)):
            host = jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), self)
            shape = self.batch_shape
            members = [
                jax.tree.map(lambda x, at=at: _take(x, at, len(shape)), host)
                for at in np.ndindex(shape)
            ]
            self._set(_known=(leaves, members))
        return members

    def _require_one(self, what: str) -> None:
        if shape := self.batch_shape:
            raise ValueError(
                f"{what} needs one {type(self).__name__}, but this is a batch of shape {shape}. "
                f"Pick a member, as in results{[0] * len(shape)}, or use jax.vmap."
            )

    def __getstate__(self) -> dict[str, Any]:
        return self._field_values()


def batch_shape_of(value: Any) -> tuple[int, ...]:
    return value.batch_shape if isinstance(value, Batchable) else ()


def by_member(function: Callable[P, T]) -> Callable[P, T]:
    """Let a function take a batch for one argument. Its result then has the batch's axes first."""

    @functools.wraps(function)
    def mapped(*args: P.args, **kwargs: P.kwargs) -> T:
        given: dict[Any, Any] = dict(enumerate(args)) | kwargs
        name = next((name for name, value in given.items() if batch_shape_of(value)), None)
        if name is None:
            return function(*args, **kwargs)

        def call(member: Any) -> T:
            own = given | {name: member}
            return mapped(*[own.pop(i) for i in range(len(args))], **own)

        batch = given[name]
        if not is_concrete(batch):
            return jax.vmap(call)(batch)
        return stacked(each_member(call, batch), batch.batch_shape)

    return mapped


def each_member(function: Callable[[Any], T], batch: Batchable) -> list[T]:
    """Call a function on each member. Their warnings become one, which says whose each is."""
    values, messages = [], []
    if not batch._members():
        raise ValueError("The batch has no members.")
    for member in batch._members():
        with errors.collecting() as found:
            values.append(function(member))
        messages.append(found)
    if sentences := attributed(messages, batch.batch_shape):
        errors.warn("\n".join(sentences))
    return values


def attributed(sentences: Sequence[Iterable[str]], shape: tuple[int, ...]) -> tuple[str, ...]:
    """Each member's sentences, led by the members that they hold for.

    Sentences that differ only in their figures and names end alike, in one remedy.
    """
    groups: dict[str, tuple[str, list[Any]]] = {}
    for at, own in zip(np.ndindex(shape), sentences, strict=True):
        for sentence in own:
            members = groups.setdefault(sentence.rpartition(". ")[2], (sentence, []))[1]
            members += [] if at in members[-1:] else [at]
    return tuple(f"{_listed(members)}: {sentence}" for sentence, members in groups.values())


def stacked(members: Sequence[PyTree], shape: tuple[int, ...]) -> Any:
    """The results of all members as one pytree, with these axes in front."""

    def stack(*leaves: Any) -> Any:
        whole = (np if is_concrete(leaves) else jax.numpy).stack(leaves)
        return whole.reshape(shape + whole.shape[1:])

    return jax.tree.map(stack, *members)


def label(index: tuple[int, ...]) -> str:
    return str(list(map(int, index)))


def _listed(members: list[Any]) -> str:
    first, *others = map(label, members[:_MOST_NAMED])
    if not others:
        return f"Member {first}"
    more = f" and {len(members) - _MOST_NAMED:,} more" * (len(members) > _MOST_NAMED)
    return f"Member {first}, and likewise {', '.join(others)}{more}"


def _take(leaf: Any, index: Any, rank: int) -> Any:
    if np.ndim(leaf) < rank:
        raise ValueError("Some arrays of this batch lack its axes. Leave vmap's out_axes unset.")
    if isinstance(leaf, np.ndarray) and not is_concrete(index):
        leaf = jax.numpy.asarray(leaf)
    return leaf[index]
