"""The generators, by family and by name."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compiler import is_concrete
from jaxmc.rng._modular import WORD, is_power_of_two, to_words
from jaxmc.rng._recurrence import Recurrence
from jaxmc.rng.generator import Generator, as_integer, divide

_MAX_ORDER = 32


class LinearCongruential(Generator):
    """xₜ = (a·xₜ₋₁ + c) mod m, with the uniform xₜ/m.

    Args:
        seed: x₀, from 0 to m − 1, and not 0 if c is 0. The first output is x₁.
        multiplier: a.
        increment: c.
        modulus: m, which is at most 2³², or a power of two up to 2⁶⁴.

    Examples:
        >>> generator = jaxmc.rng.LinearCongruential(0, multiplier=5, increment=1, modulus=8)
        >>> generator.integers(8)[0].tolist()
        [1, 6, 7, 4, 5, 2, 3, 0]
    """

    def __init__(self, seed: Any, *, multiplier: int, increment: int = 0, modulus: int) -> None:
        coefficients = (as_integer("multiplier", multiplier, 1),)
        _start(self, seed, _recurrence(coefficients, increment, modulus))


class MultipleRecursive(Generator):
    """xₜ = (a₁xₜ₋₁ + … + aₖxₜ₋ₖ) mod m, with the uniform xₜ/m.

    Args:
        seed: The last k values, oldest first and not all zero, or one integer for them all.
        coefficients: a₁, …, aₖ, at most 32 of them. They may be negative.
        modulus: m, which is at most 2³², or a power of two up to 2⁶⁴.

    Examples:
        >>> fibonacci = jaxmc.rng.MultipleRecursive((0, 1), coefficients=(1, 1), modulus=11)
        >>> fibonacci.integers(7)[0].tolist()
        [1, 2, 3, 5, 8, 2, 10]
    """

    def __init__(self, seed: Any, *, coefficients: Sequence[int], modulus: int) -> None:
        if not 0 < len(coefficients) <= _MAX_ORDER:
            raise ValueError(f"coefficients must number 1 to 32, not {len(coefficients)}.")
        integers = tuple(as_integer("Each of coefficients", a, -(2**64)) for a in coefficients)
        _start(self, seed, _recurrence(integers, 0, modulus))


class WichmannHill(Generator):
    """The sum modulo 1 of three small congruential generators (Wichmann and Hill 1982).

    Its period is about 7e12. `integers` gives the three components as columns. In float32, a
    sum within rounding of a whole number may fall at either end of [0, 1).

    Args:
        seed: Three positive integers below 30269, 30307 and 30323, or one for them all.

    Examples:
        >>> print(f"{jaxmc.rng.WichmannHill((1, 2, 3)).uniform(1)[0].item():.6f}")
        0.033819
    """

    def __init__(self, seed: Any) -> None:
        parts = ((171, 30269), (172, 30307), (170, 30323))
        _start(self, seed, *(Recurrence((a,), 0, m) for a, m in parts))

    def _to_integers(self, values: list[Array], dtype: Any) -> Array:
        return jnp.stack([x[:, 1] for x in values], -1)

    def _to_uniform(self, values: list[Array], dtype: Any) -> Array:
        parts = zip(values, self.recurrences, strict=True)
        x, y, z = (divide(value[:, 1].astype(dtype), part.modulus) for value, part in parts)
        return (x + y + z) % 1


class MRG32k3a(Generator):
    """The difference of two recursive generators of order 3 (L'Ecuyer 1999).

    Its period is about 2¹⁹¹, and its uniforms lie strictly inside (0, 1) in float64 and float32.
    Streams are 2¹²⁷ apart by default, and the usual substreams have `spacing=2**76` (L'Ecuyer,
    Simard, Chen and Kelton 2002).

    Args:
        seed: Six integers, or one for them all. The first three are below 4294967087 and not all
            zero, and the last three are below 4294944443 and not all zero.

    Examples:
        >>> jaxmc.rng.MRG32k3a(12345).uniform(2, dtype=np.float64)[0].tolist()
        [0.12701112204657714, 0.3185275653967945]
    """

    _default_spacing = 2**127

    def __init__(self, seed: Any = 12345) -> None:
        first = Recurrence((0, 1403580, -810728), 0, 4294967087)
        second = Recurrence((527612, 0, -1370589), 0, 4294944443)
        _start(self, seed, first, second)

    def _to_integers(self, values: list[Array], dtype: Any) -> Array:
        x, y = values[0][:, 1], values[1][:, 1]
        return jnp.where(x > y, x - y, x - y + np.uint32(self.recurrences[0].modulus))

    def _to_uniform(self, values: list[Array], dtype: Any) -> Array:
        # The published code multiplies by this reciprocal, and a division would round differently.
        norm = 1 / (self.recurrences[0].modulus + 1)
        return self._to_integers(values, np.uint32).astype(dtype) * norm


def minstd(seed: Any = 1) -> LinearCongruential:
    """The minimal standard, xₜ = 16807·xₜ₋₁ mod (2³¹ − 1) (Park and Miller 1988).

    Args:
        seed: x₀, from 1 to 2³¹ − 2.

    Examples:
        >>> jaxmc.rng.minstd(1).jump(10_000).state
        (1043618065,)
    """
    return LinearCongruential(seed, multiplier=16807, modulus=2**31 - 1)


def randu(seed: Any = 1) -> LinearCongruential:
    """RANDU, xₜ = 65539·xₜ₋₁ mod 2³¹: a bad example, whose triples lie on 15 planes.

    Args:
        seed: x₀, which should be odd.

    Examples:
        >>> jaxmc.rng.randu(1).integers(3)[0].tolist()
        [65539, 393225, 1769499]
    """
    return LinearCongruential(seed, multiplier=65539, modulus=2**31)


def drand48(seed: Any = 0) -> LinearCongruential:
    """POSIX `drand48` after `srand48(seed)`: xₜ = (25214903917·xₜ₋₁ + 11) mod 2⁴⁸.

    Args:
        seed: An integer, whose low 32 bits become the high bits of x₀, above 0x330E.

    Examples:
        >>> jaxmc.rng.drand48(0).uniform(1, dtype=np.float64)[0].tolist()
        [0.17082803610628972]
    """
    generator = LinearCongruential(0, multiplier=25214903917, increment=11, modulus=2**48)
    if is_concrete(seed):
        return generator.replace(
            words=(to_words([as_integer("seed", seed, -(2**63)) % WORD << 16 | 0x330E]),)
        )
    bits = _traced_seed(seed, 1).astype(jnp.uint32)
    return generator.replace(words=(jnp.stack([bits >> 16, bits << 16 | 0x330E], -1),))


def _recurrence(coefficients: tuple[int, ...], increment: int, modulus: int) -> Recurrence:
    modulus = as_integer("modulus", modulus, 2)
    if modulus > (2**64 if is_power_of_two(modulus) else WORD):
        raise ValueError(
            f"modulus must be at most 2**32, or a power of two up to 2**64, but it is {modulus}."
        )
    if coefficients[-1] % modulus == 0:
        raise ValueError("The multiplier, or last coefficient, must not be a multiple of modulus.")
    return Recurrence(coefficients, as_integer("increment", increment, 0) % modulus, modulus)


def _start(generator: Generator, seed: Any, *recurrences: Recurrence) -> None:
    if isinstance(seed, Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        raise TypeError("seed must be an integer or a sequence of them, not a JAX key.")
    orders = [len(recurrence.coefficients) for recurrence in recurrences]
    ends = np.cumsum(orders)
    if is_concrete(seed):
        seeds = np.array(seed, dtype=object)
        _check_seed_shape(seeds.shape, int(ends[-1]))
        seeds, convert = np.broadcast_to(seeds, ends[-1:]), _checked_words
    else:
        seeds, convert = _traced_seed(seed, int(ends[-1])), _reduced_words
    parts = zip(recurrences, orders, ends, strict=True)
    words = tuple(convert(seeds[end - order : end], part) for part, order, end in parts)
    generator._set(words=words, recurrences=recurrences)


def _check_seed_shape(shape: tuple[int, ...], size: int) -> None:
    if shape not in ((), (size,)):
        raise ValueError(
            f"seed must be one integer or a sequence of {size}, but it has shape {shape}. "
            "For many generators use stream or jax.vmap."
        )


def _traced_seed(seed: Any, size: int) -> Any:
    seeds = jnp.asarray(seed)
    _check_seed_shape(seeds.shape, size)
    if not jnp.issubdtype(seeds.dtype, jnp.integer):
        raise TypeError(f"seed must hold integers, not {seeds.dtype}.")
    return jnp.broadcast_to(seeds, (size,))


def _checked_words(seeds: Any, recurrence: Recurrence) -> Any:
    integers = [as_integer("seed", seed, 0) for seed in seeds]
    if max(integers) >= recurrence.modulus:
        raise ValueError(f"seed must be below {recurrence.modulus}, but it holds {max(integers)}.")
    if not recurrence.increment and not any(integers):
        raise ValueError("seed makes a recurrence start at zero, where it stays. Use another.")
    return to_words(integers)


def _reduced_words(seeds: Any, recurrence: Recurrence) -> Any:
    seeds = seeds.astype(jnp.uint64 if seeds.dtype.itemsize == 8 else jnp.uint32)
    if recurrence.modulus <= jnp.iinfo(seeds.dtype).max:
        seeds %= seeds.dtype.type(recurrence.modulus)
    return jnp.stack([seeds >> 16 >> 16, seeds], -1).astype(jnp.uint32)
