"""The fused loop computes what the plain one does, and falls back without a word."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.linalg import solve_triangular

from jaxmc._compiler import Program, call_loop, compile_quickly, fusion, runs_natively, versions

pytestmark = pytest.mark.skipif(not versions.is_tested(), reason="no shortcut is taken")

RNG = np.random.default_rng(0)
X, MATRIX = RNG.uniform(0.1, 0.9, 6), RNG.normal(size=(6, 6))
INDEX = np.array([0, 2, 2, -1, 9])


def elementwise(x):
    names = """abs acos asin asinh atan atanh bessel_i0e bessel_i1e cbrt ceil cos cosh cumlogsumexp
        cummax cummin cumprod cumsum digamma erf erf_inv erfc exp exp2 expm1 floor is_finite lgamma
        log log1p logistic neg round rsqrt sign sin sinh sqrt square tan tanh"""
    pairs = "atan2 igamma igamma_grad_a igammac max min nextafter pow rem"
    bits = (100 * x).astype(jnp.int32)
    return [
        [getattr(lax, name)(x) for name in names.split()],
        [getattr(lax, name)(x, 1 - x) for name in pairs.split()],
        [lax.acosh(1 + x), special.polygamma(1, x), special.betainc(2.0, 3.0, x)],
        [lax.clz(bits), lax.population_count(bits), ~bits >> 1 << 2, lax.clamp(0.2, x, 0.5)],
        [x.argmax(), x.argmin(), x.max(), x.min(), x.prod(), (x > 0.5).any(), (x > 0.5).all()],
        [
            lax.reduce_xor(bits, (0,)),
            lax.reduce_precision(x, 5, 4),
            jnp.searchsorted(x.cumsum(), x),
        ],
    ]


def recent(x):
    """Operations that some tested versions lack."""
    names = "acospi asinpi atanpi cospi exp2m1 log2 log2p1 one_minus_square sinpi tanpi"
    words = (1e9 * x).astype(jnp.uint32)
    others = {"atan2pi": (x, 1 - x), "fma": (x, x, x), "fmuladd": (x, x, x), "zeta": (1 + x, x)}
    others |= {"mulhi": (words, words), "stage": (x,), "polynomial": (x, [1.0, 2.0, 3.0])}
    operands = dict.fromkeys(names.split(), (x,)) | others
    values = [getattr(lax, name)(*xs) for name, xs in operands.items() if hasattr(lax, name)]
    return values, lax.empty(x.shape, x.dtype).at[:].set(x), jnp.empty_like(x).at[:].set(x)


def random(x):
    keys = jax.random.split(jax.random.fold_in(jax.random.key(0), x.argmax()))
    gamma = jax.jvp(lambda x: jax.random.gamma(keys[0], x), (x,), (x,))
    return (
        gamma,
        jax.random.categorical(keys[1], x),
        jax.random.poisson(jax.random.clone(keys[1]), x),
    )


def shapes(x):
    kept = jax.checkpoint(lambda x: jnp.tile(jnp.pad(x, 1)[::-1], 2))(x)
    return kept, jnp.unstack(jnp.stack(jnp.split(x, 2)).T), lax.stop_gradient(x)


def scatters(x):
    at, table = x.at[INDEX], jnp.outer(x, x)
    rows = jax.vmap(lambda row, i: row.at[i].add(1.0))(table[:5], INDEX)
    return [
        [at.add(x[:5]), at.mul(2.0), at.max(0.5), at.min(0.5), at.set(7.0, mode="clip")],
        [table.at[INDEX[:2], 1:3].set(0.0), rows, jax.grad(lambda x: (x[INDEX] ** 2).sum())(x)],
    ]


def linear_algebra(x):
    def loss(x):
        factor = jnp.linalg.cholesky(MATRIX @ MATRIX.T + jnp.diag(x))
        return jnp.sum(solve_triangular(factor, MATRIX, lower=True, trans=1) @ x)

    failed = jnp.linalg.cholesky(jnp.diag(x - 0.5))
    return jax.value_and_grad(loss)(x), failed, jnp.einsum("ij,ik,k->ikj", MATRIX, MATRIX, x)


def large_product(x):
    return jnp.sum(jnp.tanh(np.tile(MATRIX, (2000, 1)) @ x))


def unfusable(x):
    return jnp.sort(x), jnp.fft.rfft(x).real, jnp.linalg.eigvalsh(jnp.diag(x))


@pytest.mark.parametrize(
    "function",
    [elementwise, recent, random, shapes, scatters, linear_algebra, large_product, unfusable],
)
def test_both_paths_agree_quietly(function, x64, capfd):
    def looped(x, unused, empty):
        return lax.map(function, jnp.stack([x, x[::-1]]))

    args = X, X, np.zeros(0)
    assert runs_natively(looped, *args) == (function is not unfusable)
    native = fusion.TracedLoop(looped, args).by_itself()
    if native is None:
        values = Program(looped, *args).lower()()(*args)
    else:  # compiled here, where a failure cannot fall back
        values = jax.jit(native[0], compiler_options=native[1])(*args)[0]
    for ours, plain in zip(*map(jax.tree.leaves, (values, jax.jit(looped)(*args))), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-9, strict=True)
    assert capfd.readouterr().err == ""


def test_a_failure_of_the_compiler_falls_back(monkeypatch):
    monkeypatch.setitem(versions.INLINE_OPTIONS, "an_option_that_xla_dropped", True)
    program = Program(jnp.cumsum, X)
    np.testing.assert_allclose(program.lower()()(X), np.cumsum(X), rtol=1e-6)


def test_a_product_too_large_for_a_fused_call_runs_plainly():
    def power(a, b):
        return lax.fori_loop(0, 2, lambda _, a: a @ b, a)

    result = jax.jit(lambda *args: call_loop(power, *args))(np.ones((64, 16)), np.eye(16))
    np.testing.assert_array_equal(result, 1)


def test_a_loop_inside_jit_and_vmap(capfd):
    def powers(x):
        return call_loop(lambda y, unused: lax.fori_loop(0, 3, lambda _, z: z * x, y), x, X)

    batch = jax.jit(jax.vmap(powers))
    np.testing.assert_allclose(batch(X), X**4, rtol=1e-6)
    assert "xla_cpu_small_call" not in batch.lower(X).as_text()  # it could abort the process
    assert capfd.readouterr().err == ""


def test_every_primitive_of_lax_has_been_judged():
    """One that a new JAX adds would otherwise slow every model that uses it, unseen."""
    unfusable = """after_all all_gather all_to_all approx_top_k axis_index complex conj
        conv_general_dilated create_token dce_sink device_put fft imag pmax pmin ppermute psum
        ragged_all_to_all real reduce rng_bit_generator rng_uniform
        sharding_constraint sort top_k"""
    families = ("dot_general", "scatter", "reduce_window", "select_and")
    names = {getattr(lax, name).name for name in dir(lax) if name.endswith("_p")}
    left = names - {*fusion.ARITHMETIC, *fusion.PLUMBING}
    assert not [n for n in left - {*unfusable.split()} if not n.startswith(families)]


def test_xla_knows_the_options_for_quick_compilation():
    assert versions.installed().quick_options
    assert compile_quickly(jax.jit(jnp.negative).lower(1.0))(1.0) == -1


def test_a_long_scatter_is_written_out_only_for_a_marked_loop():
    """Unmarked, XLA may dispatch each of its updates separately, at twenty times the cost."""

    def writes_out(count):
        traced = jax.make_jaxpr(lambda x: x.at[np.arange(count) % 6].add(1.0))(X)
        return "scatter" not in str(fusion._rewritten(traced, 2**18))

    assert writes_out(12)
    assert writes_out(1000) == versions.uses(versions.Shortcut.FUSION)


@pytest.mark.parametrize("size", [6, 60])
def test_a_loop_drops_the_precision_of_its_products_on_a_cpu_alone(size):
    def precise(platform):
        product = lambda a, x: call_loop(lambda: jnp.matmul(a, x, precision="highest"))
        traced = jax.jit(product).trace(np.eye(size), np.ones(size))
        return "HIGHEST" in traced.lower(lowering_platforms=(platform,)).as_text()

    assert precise("cuda") and not precise("cpu")
