"""What each tested version of JAX may be asked for. Any other gets public interfaces only.

A version joins the table once the tests pass on it. It gets a shortcut only if that gains 1.3
times on some model of `python -m benchmarks.shortcuts`.
"""

import enum
from typing import Any, NamedTuple

import jax
import jaxlib


class Shortcut(enum.Flag):
    """A way to speed that changes no result beyond rounding."""

    FUSION = enum.auto()  # mark a whole loop to be compiled as one function
    INLINE_SUMS = enum.auto()  # keep XLA from handing small sums and products to a library
    SCATTER = enum.auto()  # this and the next three are in `stand_ins`
    PRODUCT = enum.auto()
    FACTORISATION = enum.auto()
    LOGARITHM = enum.auto()
    UNROLLED_RANDOM = enum.auto()
    QUICK_COMPILATION = enum.auto()
    DIRECT_CALLBACK = enum.auto()


class Release(NamedTuple):
    shortcuts: Shortcut
    quick_options: dict[str, Any]
    marked_options: dict[str, Any]  # for a program that is marked as one function
    fragile_mark: bool = True  # whether a scatter or an unread argument is too much for it


_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_JAX_0_10 = Release(~Shortcut(0), _UNOPTIMISED | {"xla_cpu_use_fusion_emitters": False}, {})
# Unasked, this XLA nests a function for each loop, and LLVM optimises the innermost again at every
# level. One function, with this preset, compiles far sooner and runs as fast.
_ONE_FUNCTION = {
    "xla_disable_hlo_passes": "small-while-loop-hoisting",
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}
_JAX_0_12 = Release(~Shortcut.LOGARITHM, _UNOPTIMISED, _ONE_FUNCTION, fragile_mark=False)
TESTED = {"0.10.0": _JAX_0_10, "0.10.1": _JAX_0_10, "0.10.2": _JAX_0_10, "0.12.1": _JAX_0_12}
_UNTESTED = Release(Shortcut(0), {}, {})


def is_tested() -> bool:
    """Whether the unstable interfaces of the installed JAX are known."""
    return jax.__version__ in TESTED and jaxlib.__version__ == jax.__version__


def installed() -> Release:
    return TESTED[jax.__version__] if is_tested() else _UNTESTED


def uses(shortcut: Shortcut) -> bool:
    return shortcut in installed().shortcuts
