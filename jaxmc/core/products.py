"""Matrix products at full precision, whatever the user chose for their own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc.core import devices


def _precise(product: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    def precise(*args: Any, **options: Any) -> jax.Array:
        # See `devices.full_precision`.
        plain = jax.config.jax_default_matmul_precision == "default" and devices.on_cpu()
        return product(*args, precision=None if plain else "highest", **options)

    return precise


matmul, einsum, tensordot = _precise(jnp.matmul), _precise(jnp.einsum), _precise(jnp.tensordot)
