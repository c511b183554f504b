"""The sparse factor, against dense linear algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxmc.adapt.funnels.draws import Rows
from jaxmc.adapt.funnels.elimination import find_factor
from jaxmc.adapt.funnels.probes import Curvature

pytestmark = pytest.mark.usefixtures("x64")


def chain(size):
    return sparse.diags([-1.0, 2.001, -1.0], [-1, 0, 1], (size, size)).toarray()


def factor_of(precision, fixed=()):
    """Also the matrix that colours standard normal numbers by it."""
    diagonal, size = jnp.diag(precision), len(precision)
    couplings = Rows.largest(precision - jnp.diag(diagonal), 16)
    curvature, ones = Curvature(diagonal, couplings, None, None), jnp.ones(size)
    factor, widths = jax.jit(find_factor)(curvature, np.isin(np.arange(size), fixed), ones)
    return factor, np.asarray(jax.vmap(factor.color, out_axes=1)(jnp.diag(widths)))


def test_a_chain_in_any_order_is_factored_in_few_levels():
    order = np.random.default_rng(0).permutation(100)
    precision = chain(100)[order][:, order]
    factor, root = factor_of(precision)
    np.testing.assert_allclose(root.T @ precision @ root, np.eye(100), atol=1e-9)
    assert factor.count < 200 and factor.depth < 12


def test_a_lattice_is_nearly_whitened():
    precision = np.kron(chain(14), np.eye(14)) + np.kron(np.eye(14), chain(14))
    factor, root = factor_of(precision)
    assert np.linalg.cond(root.T @ precision @ root) < 2 < 80 < np.linalg.cond(precision)
    assert factor.count < 8 * 14**2


def test_fixed_coordinates_are_spared():
    _, root = factor_of(chain(40), fixed=[7])
    assert np.flatnonzero(root[7]) == np.flatnonzero(root[:, 7]) == 7


def test_both_schedules_invert_the_matrix_and_its_transpose():
    factor, _ = factor_of(np.kron(chain(6), np.eye(6)) + np.kron(np.eye(6), chain(6)))
    matrix, y = jax.jacobian(factor.whiten)(jnp.zeros(36)), jnp.sin(jnp.arange(36.0))
    transposed = factor.replace(rows=factor.columns, columns=factor.rows)
    for found in factor.color(y), factor._by_sweeps(y):
        np.testing.assert_allclose(found, np.linalg.solve(matrix, y))
    for found in factor.along(y), transposed._by_sweeps(y), jax.vjp(factor.color, y)[1](y)[0]:
        np.testing.assert_allclose(found, np.linalg.solve(matrix.T, y))
    too_few = factor.replace(depth=factor.depth // 2)._by_sweeps(y)
    assert not np.allclose(too_few, factor.color(y))
