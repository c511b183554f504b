"""What each tested minor version of JAX may be asked for. Any other gets public interfaces only.

A version joins the table once the tests pass on it. It gets a shortcut that gains 1.3 times on
some job of `python -m benchmarks.shortcuts`, and loses little on any. Since a patch release may
ignore a shortcut, none may turn off what XLA would do to speed up a loop by itself.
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
    SPARE_CPU = enum.auto()  # a second CPU client, on which threads run the members of a batch


class Release(NamedTuple):
    shortcuts: Shortcut
    quick_options: dict[str, Any]


INLINE_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
"""These keep XLA from handing products and sums to a library, which a native loop cannot call."""
LIGHT_OPTIONS = {"xla_backend_optimization_level": 1}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
TESTED = {
    "0.10": Release(~Shortcut(0), _UNOPTIMISED | {"xla_cpu_use_fusion_emitters": False}),
    "0.11": Release(~Shortcut(0), _UNOPTIMISED),
    # This XLA makes one function of a small loop unasked, and has a fast logarithm.
    "0.12": Release(~(Shortcut.FUSION | Shortcut.LOGARITHM), _UNOPTIMISED),
}
_UNTESTED = Release(Shortcut(0), {})


def minor(version: str) -> str:
    return ".".join(version.split(".")[:2])


def is_tested() -> bool:
    """Whether the unstable interfaces of the installed JAX are known."""
    return minor(jax.__version__) in TESTED and minor(jaxlib.__version__) == minor(jax.__version__)


def installed() -> Release:
    return TESTED[minor(jax.__version__)] if is_tested() else _UNTESTED


def uses(shortcut: Shortcut) -> bool:
    return shortcut in installed().shortcuts
