"""The Ising model on a periodic square lattice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc import mcmc
from jaxmc._compiler import noise
from jaxmc.core.checks import as_count, as_key, check_memory, check_positive
from jaxmc.core.devices import alike
from jaxmc.core.guard import forbid_derivative
from jaxmc.core.kernel import Kernel, SplitKernel
from jaxmc.core.pytree import Struct, static
from jaxmc.core.target import Target, as_target
from jaxmc.mcmc.mechanics.accept import AcceptInfo, accept
from jaxmc.models.model import Model, as_reals, choose


class Ising(Model):
    """Spins σᵢ = ±1 on a torus, with π ∝ exp(−βE) and E = −Σσᵢσⱼ over pairs of neighbours.

    The infinite lattice orders above β = ½·log(1 + √2) ≈ 0.4407. `target.args` is (β,).

    Args:
        size: The side of the lattice, or a pair (rows, columns).
        beta: The inverse temperature β.

    Examples:
        >>> log_z = lambda beta: jaxmc.models.Ising(4, beta).log_normalizer()
        >>> round(float(jax.jit(log_z)(0.4)), 3)
        14.561
    """

    shape: tuple[int, ...] = static()
    beta: Any

    def __init__(self, size: int | tuple[int, int], beta: Any) -> None:
        sides = tuple(size) if isinstance(size, tuple | list) else (size, size)
        if len(sides) != 2:
            raise ValueError(f"size must be a number or a pair (rows, columns), not {size}.")
        rows, columns = (as_count("size", side, 2) for side in sides)
        check_memory(f"{rows * columns:,} spins", 16 * rows * columns, "Use a smaller size.")
        self._set(shape=(rows, columns), beta=as_reals("beta", beta))

    @property
    def target(self) -> Target:
        return Target(_logdensity, self.beta)

    @property
    def position(self) -> Any:
        """All spins up, as int8."""
        return np.ones(self.shape, np.int8)

    @staticmethod
    def metropolis() -> Kernel:
        """Metropolis on one random site, at a cost that does not grow with the lattice.

        It reads β from the target's args, so it serves this target alone.
        """
        return mcmc.IncrementalMetropolis(_propose_flip, _flip)

    def checkerboard(self) -> Kernel:
        """Gibbs sampling of all the black sites at once, and then of all the white ones."""
        _check_even(self.shape)
        return Checkerboard()

    @staticmethod
    def energy(spins: Array) -> Array:
        """E, for a lattice in the last two axes."""
        spins = jnp.asarray(spins)
        bonds = spins * (jnp.roll(spins, 1, -1) + jnp.roll(spins, 1, -2))
        return -jnp.sum(bonds, (-2, -1), float)

    @staticmethod
    def magnetization(spins: Array) -> Array:
        """The mean spin, for a lattice in the last two axes."""
        return jnp.mean(spins, (-2, -1), float)

    def log_normalizer(self) -> Array:
        """log Z, exact for this finite lattice and β > 0 (Kaufman 1949).

        Its first derivative in β is minus the mean energy, and its second is the variance.
        """
        check_positive("beta", self.beta)
        (m, n), beta = self.shape, jnp.asarray(self.beta)
        s = jnp.sinh(2 * beta)
        # cosh γₖ = s + 1/s − cos(kπ/n), in a form that does not cancel at the critical point.
        waves = np.sin(np.arange(1, 2 * n) * np.pi / (2 * n)) ** 2
        halves = m * jnp.arcsinh(jnp.sqrt((s - 1) * (1 - 1 / s) / 2 + waves))  # mγₖ/2, for k ≥ 1
        first = m * (beta + jnp.log(jnp.tanh(beta)) / 2)  # mγ₀/2, which changes sign there
        odd, even = halves[::2], jnp.append(first, halves[1::2])

        def products(x: Array) -> tuple[Array, Array]:  # (c, w) with Π2cosh x + Π2sinh x = weᶜ
            size = jnp.where(x < 0, -x, x)
            log_cosh = size + jnp.log1p(jnp.exp(-2 * size))
            return jnp.sum(log_cosh), 1 + jnp.prod(jnp.tanh(x))

        (a, weight_a), (b, weight_b) = products(odd), products(even)
        total = a + jnp.log(weight_a + weight_b * jnp.exp(b - a))
        return m * n / 2 * jnp.log(2 * s) + total - np.log(2)


def _logdensity(spins: Array, beta: Array) -> Array:
    return -beta * Ising.energy(spins)


def _propose_flip(key: Array, spins: Array, beta: Array) -> tuple[Any, Array]:
    # One more choice than sites stays put, or at β = 0 the chain would have period two.
    (rows, columns), (site,) = spins.shape, choose(key, spins.size + 1)
    i, j = site // columns % rows, site % columns
    field = sum(spins[(i + k) % rows, j] + spins[i, (j + k) % columns] for k in (-1, 1))
    spin = jnp.where(site < spins.size, -spins[i, j], spins[i, j])
    return (i, j, spin), beta * field * (spin - spins[i, j])


def _flip(spins: Array, move: Any) -> Array:
    i, j, spin = move
    return jax.lax.dynamic_update_slice(*alike(spins, spin[None, None]), (i, j))


class Spins(Struct):
    position: Array
    logdensity: Array


class Checkerboard(SplitKernel):
    """Sites of one colour are independent given the other: P(σᵢ = 1) = 1/(1 + exp(−2hᵢ)).

    The local field hᵢ is the target's derivative in σᵢ, so tempering, an external field and
    uneven bonds need no other code. An accept step, which always passes for those, keeps the kernel
    exact for a target that couples sites of one colour.
    """

    def init(self, key: Array, target: Any, position: Array) -> Spins:
        spins = jnp.asarray(position)
        _check_even(spins.shape)
        logdensity = jnp.where(jnp.all(jnp.abs(spins) == 1), as_target(target)(spins), -jnp.inf)
        return Spins(spins, logdensity)

    def draw_noise(self, key: Array, state: Spins) -> tuple[Array, Array]:
        key, dtype = as_key(key), state.logdensity.dtype
        sites = noise.uniform(key, state.position.shape, dtype)
        return sites, noise.uniform_at(key, jnp.arange(2), dtype)

    def apply_noise(self, noise: Any, target: Any, state: Spins) -> tuple[Spins, AcceptInfo]:
        (sites, tests), target = noise, as_target(target)
        colours = sum(jnp.indices(sites.shape, sparse=True)) % 2

        def update(state: Spins, turn: tuple[Array, Array]) -> tuple[Spins, AcceptInfo]:
            old, moving = state.position, colours == turn[0]
            field = jax.grad(target)(jnp.where(moving, 0, old).astype(sites.dtype))
            drawn = jnp.where(2 * sites - 1 < jnp.tanh(field), 1, -1).astype(old.dtype)
            new = jnp.where(moving, drawn, old)
            return accept(turn[1], state, Spins(new, target(new)), jnp.sum(field * (old - new)))

        state, halves = jax.lax.scan(update, state, (jnp.arange(2), tests))
        info = AcceptInfo(
            state.logdensity, halves.acceptance.mean(), halves.accepted.any(), halves.invalid.any()
        )
        return state.replace(position=forbid_derivative(state.position, target)), info


def _check_even(shape: tuple[int, ...]) -> None:
    if any(side % 2 for side in shape):
        raise ValueError(
            f"A periodic lattice of shape {shape} has no checkerboard colouring. "
            "Use even sides, or the kernel metropolis()."
        )
