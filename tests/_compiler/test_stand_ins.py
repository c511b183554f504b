"""Each stand-in against plain JAX, in value and gradient, over all that it applies to."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import jaxmc
from jaxmc._compiler import stand_ins, versions
from tests.contract import quick_jit

pytestmark = pytest.mark.skipif(not versions.is_tested(), reason="no shortcut is taken")
FLOATS = ["f4", "f8"]
INTEGERS = [f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)]
EDGES = [np.inf, -np.inf, np.nan, 0.0, -1.0]
generators = st.integers(0, 2**32 - 1).map(np.random.default_rng)
batches = st.sampled_from([(), (1,), (3,), (2, 2), (0,)])


@pytest.fixture(autouse=True, scope="module")
def _every_stand_in():
    """Also those that the installed JAX does not take, so that no test is skipped."""
    with mock.patch.object(stand_ins, "uses", lambda _: True):
        yield


def assert_agree(function, *args, replaced=True, smooth=True):
    """Compare values, and gradients if all is finite. `replaced`: a stand-in applies."""
    from jax.extend.core import jaxpr_as_fun

    from jaxmc._compiler import jaxprs

    floats, used = [i for i, x in enumerate(args) if x.dtype.kind == "f" and smooth], []

    def with_gradient(*args):
        def loss(*args):
            value = function(*args)
            return jnp.sum(value * np.cos(np.arange(value.size), dtype="f4").reshape(value.shape))

        return function(*args), jax.grad(loss, floats)(*args) if floats else ()

    def find(eqn):
        found = stand_ins.find(eqn.primitive.name, [v.aval for v in eqn.invars], eqn.params)
        used.append(found is not None)
        return found

    with jax.enable_x64(True):
        plain = jax.make_jaxpr(with_gradient)(*args)
        programs = [jaxpr_as_fun(program) for program in (jaxprs.rewrite(plain, find), plain)]
        ours, theirs = jax.device_get(quick_jit(lambda *xs: [f(*xs) for f in programs])(*args))
    assert replaced is None or any(used) == replaced
    for a, b in zip(ours, theirs, strict=True):
        if b.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, strict=True)
            continue
        error = min(64 * np.finfo(b.dtype).eps, 0.01)
        size = np.max(np.abs(b), where=np.isfinite(b), initial=0)
        np.testing.assert_allclose(a, b, rtol=error, atol=error * size, strict=True)


def with_edge(rng, array, edge):
    if edge is not None and array.size and array.dtype.kind == "f":
        array.flat[rng.integers(array.size)] = edge
    return array


edges = st.none() | st.sampled_from(EDGES)


@pytest.mark.parametrize("method", ["set", "add", "subtract", "multiply", "min", "max"])
@settings(max_examples=25)
@given(
    rng=generators,
    dtype=st.sampled_from(FLOATS) | st.sampled_from(["?", *INTEGERS]),
    index_type=st.sampled_from(INTEGERS),
    mode=st.sampled_from(["clip", "drop", "promise_in_bounds"]),
    sizes=st.tuples(*[st.sampled_from(n) for n in ([None, 2, 300], [2, 7, 300], [0, 1, 2, 4])]),
    window=st.sampled_from([None, 1, 2]),
    edge=edges,
)
def test_scatter(method, rng, dtype, index_type, mode, sizes, window, edge):
    (batch, rows, count), limits = sizes, np.iinfo(index_type)
    leading, dtype = [batch] if batch else [], "i1" if dtype == "?" and method != "set" else dtype
    places = [0, 1, rows - 1, rows, -1, limits.min, limits.max, 2**31, 2**32]
    places = np.array([i for i in places if limits.min <= i <= limits.max], index_type)
    indices = rng.choice(places, (*leading, count, 1))
    operand = rng.uniform(0, 9, (*leading, rows, 3)).astype(dtype)
    shape = (*leading, count, *([window] if window else []), 2)
    updates = with_edge(rng, rng.uniform(0, 9, shape).astype(dtype), edge)
    dims = lax.ScatterDimensionNumbers((1, 2) if window else (1,), () if window else (0,), (0,))
    name = {"set": "", "subtract": "_sub", "multiply": "_mul"}.get(method, f"_{method}")

    def scatter(*arrays):
        return getattr(lax, f"scatter{name}")(*arrays, dims, mode=mode)

    smooth = edge is None and method != "multiply"  # JAX has no gradient for that one
    function = jax.vmap(scatter) if batch else scatter
    replaced = True if count and rows <= limits.max else None
    assert_agree(function, operand, indices, updates, smooth=smooth, replaced=replaced)


def test_a_scatter_that_carries_a_function_is_left_alone():
    for function in (lambda v: 7.0, lambda v: v, jnp.sin):
        apply = lambda x, function=function: x.at[0].apply(function)
        assert_agree(apply, np.ones(2), replaced=False, smooth=False)


@settings(max_examples=40)
@given(generators, st.sampled_from(FLOATS), batches, st.sampled_from([1, 2, 5, 16]), edges)
def test_cholesky(rng, dtype, batch, size, edge):
    root = rng.normal(size=(*batch, size, size))
    matrix = (root @ root.mT + size * np.eye(size)).astype(dtype)
    if edge is not None:
        row, column = rng.integers(size, size=2) if rng.random() < 0.5 else [rng.integers(size)] * 2
        matrix[..., row, column] = edge
    symmetrize = bool(rng.integers(2))

    def factor(a):  # only some builds of LAPACK spread a NaN pivot over the whole factor
        lower = lax.linalg.cholesky(a, symmetrize_input=symmetrize)
        return jnp.where(jnp.isnan(lower).any((-2, -1), keepdims=True), jnp.nan, lower)

    assert_agree(factor, matrix, smooth=edge is None)


@pytest.mark.parametrize("place", range(3))
def test_cholesky_of_an_infinite_diagonal(place):
    matrix = 0.5 + np.eye(3)
    matrix[place, place] = np.inf
    assert_agree(jnp.linalg.cholesky, matrix, smooth=False)


@settings(max_examples=50)
@given(
    generators,
    st.sampled_from(FLOATS),
    batches,
    st.tuples(st.sampled_from([1, 2, 5, 16]), st.sampled_from([0, 1, 3])),
    st.lists(st.booleans(), min_size=5, max_size=5),
    edges,
)
def test_triangular_solve(rng, dtype, batch, shape, flags, edge):
    names = ("left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal")
    options, size = dict(zip(names, flags, strict=True)), shape[0]
    a = (rng.normal(size=(*batch, size, size)) / size + 3 * np.eye(size)).astype(dtype)
    b = rng.normal(size=batch + (shape if options["left_side"] else shape[::-1])).astype(dtype)
    with_edge(rng, (a, b)[rng.integers(2)], edge)
    solve = lambda a, b: lax.linalg.triangular_solve(a, b, **options)
    assert_agree(solve, a, b, smooth=edge is None)


@settings(max_examples=40)
@given(
    generators,
    st.sampled_from(FLOATS),
    st.lists(st.sampled_from(["batch", "summed", "left", "right"]), max_size=3),
    st.sampled_from([None, "default", "high", "highest"]),
    edges,
)
def test_product(rng, dtype, roles, precision, edge):
    roles = [*roles, "left", "right"]
    lengths = rng.choice([0, 1, 2, 3, 5], len(roles), p=[0.04, 0.24, 0.24, 0.24, 0.24])
    sides = [
        [int(i) for i in rng.permutation(len(roles)) if roles[i] != other]
        for other in ("right", "left")
    ]
    dims = [
        [[side.index(i) for i, role in enumerate(roles) if role == wanted] for side in sides]
        for wanted in ("summed", "batch")
    ]
    a, b = (rng.uniform(1, 2, lengths[side]).astype(dtype) for side in sides)
    preferred = dtype if rng.integers(2) else None
    product = lambda a, b: lax.dot_general(a, b, dims, precision, preferred)
    assert_agree(product, with_edge(rng, a, edge), b, smooth=edge is None)


@given(
    st.sampled_from([jnp.log, jnp.log1p]),
    st.lists(st.floats() | st.floats(-1, 2), min_size=48, max_size=48),
    st.sampled_from([(-1,), (2, -1)]),
)
def test_logarithm(function, values, shape):
    x = np.array([*values, *EDGES, 1.0, 5e-324, -5e-324, 1e-300, 1.7e308]).reshape(shape)
    # Relative to each entry, so that a large logarithm hides nothing.
    with jax.enable_x64(True):
        size = np.abs(np.nan_to_num(function(x), nan=1, posinf=1, neginf=1))
    assert_agree(lambda x: function(x) / np.maximum(size, 1e-300), x, smooth=False)
    assert_agree(lambda x: function(x) ** 2, np.linspace(0.1, 9, x.size))


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (lambda a: a @ a, "i1"),
        (lambda a: a @ a, "f2"),
        (lambda a: a @ a, "c8"),
        (lambda a: jnp.dot(a, a, preferred_element_type="f8"), "f4"),
        (lambda a: jnp.dot(a, a, precision=lax.DotAlgorithmPreset.F32_F32_F32), "f4"),
        (jnp.linalg.cholesky, "c8"),
        (lambda a: lax.log(a, accuracy=lax.AccuracyMode.DEFAULT), "f8"),
        (lambda a: a.at[0].add(a[1]), "f2"),
        (lambda a: a.at[0].max(a[1]), "?"),
    ],
)
def test_other_types_and_parameters_are_left_alone(function, dtype):
    assert_agree(function, (1 + np.eye(3)).astype(dtype), replaced=False, smooth=False)


@pytest.mark.parametrize(("count", "label_type"), [(300, np.int8), (40_000, np.int16)])
def test_sample_has_the_gradient_of_jax_with_narrow_labels(count, label_type):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(count, 3)).astype("f4"), rng.integers(3, size=count).astype(label_type)

    def logdensity(w, x, y):
        return jax.vmap(lambda row, k: jax.nn.log_softmax(row * w)[k])(x, y).sum()

    target, kernel = jaxmc.Target(logdensity, x, y), jaxmc.mcmc.MALA(0.5 / count)
    state = jaxmc.sample(
        jax.random.key(0), target, np.zeros(3), kernel, num_warmup=0, num_draws=5
    ).state
    plain = jax.vmap(jax.grad(target))(state.position)
    np.testing.assert_allclose(state.gradient, plain, atol=1e-3 * np.abs(plain).max())
