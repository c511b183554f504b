"""JAX's errors about a user's function that it cannot transform, with their cause and remedy."""

import collections
import contextlib
import re
import secrets
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax

NO_GRADIENT = "or use a kernel that needs no gradient, such as mcmc.Slice() or ensemble.Stretch()."
NEEDS_X64 = (
    "The model takes a Cholesky factor, which float32 often fails to find, as for the covariance "
    "of a Gaussian process. Call jax.config.update('jax_enable_x64', True) before you make the "
    "target and the position."
)
_NUMPY = (
    "Your function hands a traced array to NumPy, SciPy or math, which JAX cannot follow. Use "
    "jax.numpy and jax.scipy instead, and jnp.asarray(table)[index] to index a NumPy array. Code "
    "that cannot be rewritten can go in jaxmc.interop.from_numpy."
)
_PANDAS = (
    "Your function combines a JAX array with a pandas object, which JAX cannot follow. Pass "
    "each column as an array, as in df['y'].to_numpy()."
)
_PYTHON = (
    "Your function needs the value of a traced array in Python, as if, while, float, int and the "
    "math module do, and under jit it has none. A run is compiled even under jax.disable_jit. Use "
    "jnp.where, jax.lax.cond and jax.numpy instead."
)
_BY_PHRASE = {
    "does not work for lax.while_loop": (
        "Your function holds a while_loop, or a fori_loop with traced bounds, which JAX cannot "
        f"differentiate in reverse. Make it a jax.lax.scan of fixed length, {NO_GRADIENT}"
    ),
    "Betainc gradient": (
        "Your function holds betainc, as the CDF of a beta, t, binomial or negative binomial law "
        "does when it is censored or truncated. JAX cannot differentiate that in its shape "
        f"parameters. Fix those, {NO_GRADIENT}"
    ),
    "callbacks do not support": (
        "Your function holds a callback, which JAX cannot differentiate. Give it a derivative "
        f"with jax.custom_jvp, {NO_GRADIENT}"
    ),
    "Closing over inputs to shard_map": (
        "Your function uses arrays on the mesh that is set, so it cannot run on other devices. "
        "Leave devices unset, or pass the arrays whole, as a Target's args."
    ),
    "vmap is only supported for the pure_callback": (
        "Your function is evaluated at many points at once, and holds a callback that does not say "
        "how. Pass vmap_method='sequential' to jax.pure_callback."
    ),
}
# How JAX, and `from_numpy`, say that an operation lacks the derivative that was asked of it.
_NO_DERIVATIVE = re.compile(
    "custom_vjp|does not work for lax.while_loop|Betainc gradient|callbacks do not support"
    "|(Differentiation|Transpose|Batching) rule .* not implemented|from_numpy (has|was given) no"
)
_relayed: collections.deque[tuple[str, BaseException]] = collections.deque(maxlen=16)


def relaying(callback: Callable[..., Any]) -> Callable[..., Any]:
    """Label a callback's exceptions, of which XLA passes on only the text, for `explained`."""

    def labelled(*args: Any) -> Any:
        try:
            return callback(*args)
        except BaseException as error:
            _relayed.append((label := f"[{secrets.token_hex(8)}]", error))
            raise RuntimeError(f"{error!r} {label}") from error

    return labelled


@contextlib.contextmanager
def explained() -> Iterator[None]:
    """Raise a known error again in the user's terms. JAX's own stays as its cause."""
    try:
        yield
    except (TypeError, IndexError) as error:
        if _mixes_in_pandas(error):
            raise TypeError(_PANDAS) from error
        if isinstance(error, jax.errors.TracerArrayConversionError):
            raise TypeError(_NUMPY) from error
        if isinstance(error, jax.errors.ConcretizationTypeError):
            raise TypeError(_PYTHON) from error
        raise
    except (ValueError, RuntimeError) as error:
        for label, original in tuple(_relayed):
            if label in str(error):
                raise original from original.__cause__
        for phrase, message in _BY_PHRASE.items():
            if phrase in str(error):
                raise ValueError(message) from error
        raise


@contextlib.contextmanager
def suppress_missing_derivative() -> Iterator[None]:
    """Leave the block if the user's function lacks a derivative. Any other error passes."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        if not _NO_DERIVATIVE.search(f"{error} {error.__cause__}"):
            raise


def _mixes_in_pandas(error: BaseException) -> bool:
    """Whether pandas met a tracer, or JAX a pandas object."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [frame.f_globals.get("__name__", "") for frame in frames]
    if isinstance(error, jax.errors.JAXTypeError):
        return any(module.startswith("pandas") for module in modules)
    in_jax = [f for f, module in zip(frames, modules, strict=True) if module.startswith("jax.")]
    held = [x for frame in in_jax for x in frame.f_locals.values()]
    held += [item for x in held if type(x) is tuple for item in x]
    return frames[-1] in in_jax and any(type(x).__module__.startswith("pandas") for x in held)
