"""Have a loop of small operations run as one native CPU function.

XLA's CPU runtime dispatches each operation of a loop body separately, which costs more than a
small model does. It compiles a call as one function if the call is marked as small, and newer
versions do so for a loop unasked. Either way the loop must hold no call to a library, so we put
stand-ins in their place. The mark fails loudly on an operation that it cannot handle, so all of
this is only for programs whose every operation is known to work.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from jaxmc._compiler import stand_ins
from jaxmc._compiler.jaxprs import rewrite
from jaxmc._compiler.versions import INLINE_OPTIONS, Shortcut, uses

ARITHMETIC = """abs acos acosh acospi add add_any and argmax argmin asin asinh asinpi atan atan2
    atan2pi atanh atanpi bessel_i0e bessel_i1e cbrt ceil clamp clz cos cosh cospi cumlogsumexp
    cummax cummin cumprod cumsum digamma div eq eq_to erf erf_inv erfc exp exp2 exp2m1 expm1 floor
    fma fmuladd ge gt igamma igamma_grad_a igammac integer_pow is_finite le le_to lgamma log log1p
    log2 log2p1 logistic lt lt_to max min mul mulhi ne neg nextafter not one_minus_square or
    polygamma polynomial population_count pow reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_prod reduce_sum reduce_xor regularized_incomplete_beta rem round rsqrt
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sinpi sqrt square sub tan
    tanh tanpi xor zeta random_bits random_fold_in random_gamma random_gamma_grad random_poisson
    random_seed random_split threefry2x32""".split()  # noqa: SIM905
PLUMBING = """bitcast_convert_type broadcast_in_dim closed_call concatenate cond
    convert_element_type copy custom_jvp_call custom_linear_solve custom_vjp_call dynamic_slice
    dynamic_update_slice empty empty2 eval_jaxpr gather iota jit name optimization_barrier pad
    platform_index random_clone random_unwrap random_wrap remat2 reshape rev scan select_n slice
    split squeeze stack stage stop_gradient tile transpose unstack while""".split()  # noqa: SIM905

# Past this many elements in one operation, XLA's threads and libraries beat one native loop.
_LARGEST = 2**18
# Inside a user's `jit` we cannot set `INLINE_OPTIONS`, and stay below the size that needs them.
_LARGEST_WITHOUT_OPTIONS = 2**10


class _UnfusableError(Exception):
    pass


class TracedLoop:
    """A function traced for arguments of one type, as it stands and with stand-ins."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.plain, self.output = jax.make_jaxpr(function, return_shape=True)(*args)

    def call_plainly(self, *args: Any) -> Any:
        return self._shaped(jaxpr_as_fun(self.plain)(*jax.tree.leaves(args)))

    def by_itself(self) -> tuple[Callable[..., Any], dict[str, Any]] | None:
        """A native version that returns (result, witness), and the options to compile it with."""
        inline = uses(Shortcut.INLINE_SUMS)
        native = _rewritten(self.plain, _LARGEST if inline else _LARGEST_WITHOUT_OPTIONS)
        if native is None:
            return None

        def program(*args: Any) -> tuple[Any, Any]:
            results, witness = _marked(jaxpr_as_fun(native))(*jax.tree.leaves(args))
            return self._shaped(results), witness

        return program, INLINE_OPTIONS if inline else {}

    def call_inside(self, *args: Any) -> Any:
        """Call it within a larger program, natively if it can be."""
        native = _rewritten(self.plain, _LARGEST_WITHOUT_OPTIONS)
        jaxpr = rewrite(native or self.plain, stand_ins.by_platform, nested=False).jaxpr

        def call(constants: list[Any], leaves: list[Any]) -> Any:
            # With no mark: in a larger program, XLA can leave an argument unread despite the
            # witness, and then aborts the process.
            return lax.optimization_barrier(jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*leaves))

        call = call if native is None else jax.custom_batching.sequential_vmap(call)
        return self._shaped(call(list(self.plain.consts), jax.tree.leaves(args)))

    def call_unbatched(self, rule: Callable[..., Any], *args: Any) -> Any:
        @rule  # which would refuse a constant that is mapped
        def call(constants: list[Any], leaves: list[Any]) -> Any:
            return jaxpr_as_fun(ClosedJaxpr(self.plain.jaxpr, constants))(*leaves)

        return self._shaped(call(list(self.plain.consts), jax.tree.leaves(args)))

    def _shaped(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.output), leaves)


def _marked(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as one native call. It returns a witness too, which must be kept in use.

    XLA aborts the process if the call has an argument that nothing reads, and its own passes
    can bring that about. So the witness reads an entry of each, and empty arrays stay outside.
    """
    if not uses(Shortcut.FUSION):
        return lambda *args: (function(*args), None)

    def native(*args: Any) -> tuple[Any, Array]:
        leaves, structure = jax.tree.flatten(args)
        given = [leaf for leaf in leaves if jnp.size(leaf)]

        def inside(*full: Any) -> tuple[Any, Array]:
            remaining = iter(full)
            whole = [next(remaining) if jnp.size(x) else np.zeros(x.shape, x.dtype) for x in leaves]
            witness = sum(map(_first_entry, full), jnp.float32(0))
            return function(*jax.tree.unflatten(structure, whole)), witness

        results, witness = jax.jit(inside)(*given)
        # The mark lands on the operation that made the value it is given.
        return results, set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")

    return native


def _first_entry(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    corner = lax.slice(leaf, [0] * leaf.ndim, [1] * leaf.ndim)
    return lax.convert_element_type(lax.reshape(corner, ()), np.float32)


def _rewritten(closed: ClosedJaxpr, largest: int) -> ClosedJaxpr | None:
    """The program with stand-ins in place, or `None` if it cannot be fused."""

    def stand_in(eqn: JaxprEqn) -> Callable[..., Any] | None:
        name = eqn.primitive.name
        operands: list[Any] = [var.aval for var in eqn.invars]
        if not all(_is_plain_type(var.aval) for var in (*eqn.invars, *eqn.outvars)):
            raise _UnfusableError
        if name not in PLUMBING and any(operand.size > largest for operand in operands):
            raise _UnfusableError
        if (function := stand_ins.find(name, operands, eqn.params)) is not None:
            return function
        if name == "dot_general" and stand_ins.is_matrix_vector(operands, eqn.params):
            return None
        if name in ARITHMETIC or name in PLUMBING:
            return None
        if name.startswith(("scatter", "call_hi_primitive")) and not uses(Shortcut.FUSION):
            return None
        raise _UnfusableError

    try:
        return rewrite(closed, stand_in)
    except _UnfusableError:
        return None


def _is_plain_type(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    if isinstance(dtype, np.dtype):
        return dtype.kind in "biu" or dtype in (np.float32, np.float64, jax.dtypes.float0)
    return str(dtype) == "key<fry>"
