"""Saved results, and what the reader makes of damaged files."""

import collections
import contextlib
import json
import os
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import jaxmc
from jaxmc.storage import archive, encoding, results
from tests.run.targets import GAUSSIAN, KEY, SCALES, START, assert_same, gaussian

FIXTURE = Path(__file__).with_name("result_v1.jaxmc")
Pair = collections.namedtuple("Pair", "first second")

leaves = arrays.arrays(
    st.sampled_from([bool, np.int8, np.uint32, np.float16, np.float32, np.float64]),
    arrays.array_shapes(min_dims=0, min_side=0, max_side=3),
)
trees = st.recursive(
    leaves | st.none() | st.integers(-9, 9) | st.floats(),
    lambda children: (
        st.lists(children, max_size=3)
        | st.builds(Pair, children, children)
        | st.dictionaries(st.text(max_size=4), children, max_size=3)
    ),
)


@settings(max_examples=100)
@given(trees)
def test_any_pytree_survives_encoding(tree):
    decoded = encoding.decode(encoding.encode(tree))
    assert jax.tree.structure(decoded) == jax.tree.structure(tree)
    assert_same(decoded, tree)


def test_a_saved_result_comes_back_whole_and_goes_on(tmp_path):
    result = jaxmc.sample(KEY, GAUSSIAN, START)
    draws = {"<b>": result.draws, "a/b": {"$x_": result.draws[..., 0].astype(jnp.bfloat16)}}
    result = result.replace(draws=draws)
    result.save(tmp_path / "run")
    loaded = jaxmc.load(tmp_path / "run", GAUSSIAN)
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    assert_same(loaded, result)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    more = [jaxmc.sample(KEY, GAUSSIAN, earlier, num_draws=5) for earlier in (loaded, result)]
    assert_same(*more)


def test_version_1_opens():
    """The file is 2 chains of 6 NUTS draws, and must never be regenerated."""
    result = jaxmc.load(FIXTURE)
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    assert isinstance(result.kernel, jaxmc.mcmc.NUTS)
    assert {name: x.tolist() for name, x in result.draws.items()} == expected["draws"]
    assert result.info.num_steps.tolist() == expected["num_steps"]
    assert result.kernel.step_size == expected["step_size"]
    assert result.kernel.metric.variances.tolist() == pytest.approx(expected["variances"])
    assert result.warmup.num_steps == expected["warmup_steps"]
    assert result.summary().names == ("<b>/$x_", "mu[0]", "mu[1]")
    assert_same(result.state.position, jax.tree.map(lambda x: x[:, -1], result.draws))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def no_room(*_):
        raise OSError(28, "No space left on device")

    path, result = tmp_path / "run", jaxmc.load(FIXTURE)
    path.write_bytes(b"old")
    monkeypatch.setattr(results, "pack_rows", no_room)
    with pytest.raises(OSError, match="space"):
        result.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_save_follows_a_link_and_keeps_the_permissions(tmp_path):
    path, link, result = tmp_path / "run", tmp_path / "latest", jaxmc.load(FIXTURE)
    path.touch(0o600)
    link.symlink_to(path.name)
    result.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert_same(jaxmc.load(path), result)


def test_a_save_does_not_replace_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        jaxmc.load(FIXTURE).save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    jaxmc.sample(KEY, GAUSSIAN, START).save(path := tmp_path_factory.mktemp("saved") / "run")
    return path


@pytest.mark.parametrize(
    "other",
    [
        jaxmc.Target(gaussian, 1.01 * SCALES),
        jaxmc.Target(gaussian, SCALES, constraints=jaxmc.constraints.Interval(-20, 20)),
        lambda x: jnp.where(x[1] < 6, gaussian(x, SCALES), -jnp.inf),
    ],
    ids=["data", "constraints", "truncation"],
)
def test_another_target_is_refused(other, saved):
    with pytest.raises(ValueError, match="another target"):
        jaxmc.load(saved, other)


def test_the_same_target_may_be_written_otherwise(saved):
    assert jaxmc.load(saved, lambda x: -2 * x[0] * x[0] - x[1] * x[1] / 18).target is not None


def test_a_target_that_fails_does_not_stop_a_save(saved, tmp_path):
    result = jaxmc.load(saved).replace(target=jaxmc.Target(lambda x: 1 / 0))
    result.save(tmp_path / "run")
    assert_same(jaxmc.load(tmp_path / "run").draws, result.draws)


def test_every_flipped_bit_and_every_cut_is_refused(tmp_path):
    path, whole = tmp_path / "run", FIXTURE.read_bytes()
    for index in [*range(archive.HEADER_SIZE), *range(archive.HEADER_SIZE, len(whole), 7)]:
        path.write_bytes(whole[:index] + bytes([whole[index] ^ 4]) + whole[index + 1 :])
        with pytest.raises(ValueError, match="corrupt"):
            jaxmc.load(path)
        path.write_bytes(whole[:index])
        with pytest.raises(ValueError, match="cut short"):
            jaxmc.load(path)


def test_a_newer_file_is_refused(tmp_path, monkeypatch):
    result = jaxmc.load(FIXTURE)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        result.save(tmp_path / "run")
    with pytest.raises(ValueError, match="newer"):
        jaxmc.load(tmp_path / "run")


def test_nonsense_with_right_checksums_loads_or_is_refused(tmp_path):
    whole, rng, refused = FIXTURE.read_bytes(), np.random.default_rng(0), 0
    with FIXTURE.open("rb", buffering=0) as file:
        header = archive.Archive(file, "").header
    for _ in range(1000):
        snapshot = bytearray(whole[archive.HEADER_SIZE : header.rows_start])
        snapshot[rng.integers(len(snapshot))] = rng.choice(list(b'019-e[]{}",:a'))
        fields = archive._FIELDS.pack(
            whole[:8], 1, *header._replace(first_crc=zlib.crc32(snapshot))
        )
        top = fields + zlib.crc32(fields).to_bytes(4, "little")
        (tmp_path / "run").write_bytes(top + snapshot + whole[header.rows_start :])
        refused += 1
        with contextlib.suppress(ValueError):
            assert isinstance(jaxmc.load(tmp_path / "run"), jaxmc.Result)
            refused -= 1
    assert 0 < refused < 1000


def test_a_named_function_is_not_called(tmp_path):
    marker = tmp_path / "made"
    document = json.dumps({"record": ["os.mkdir", {"path": str(marker)}]}).encode()
    assert encoding.decode(len(document).to_bytes(8, "little") + document).path == str(marker)
    assert not marker.exists()
