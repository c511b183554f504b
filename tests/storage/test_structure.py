"""A position's keys and their order are stored whole, or refused before anything is written."""

import collections
import datetime
import enum
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmc
from jaxmc.storage import encoding
from tests.run.targets import KEY, assert_same
from tests.storage import old_run

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.SamplingWarning")
HERE = Path(__file__).parent
Level = enum.IntEnum("Level", "LOW HIGH")


@pytest.mark.parametrize(
    "keys",
    [
        [datetime.date(2020, 1, day) for day in (1, 2)],
        [datetime.datetime(2020, 1, 1, hour, tzinfo=datetime.UTC) for hour in (1, 2)],
        list(pd.date_range("2020-01-01", periods=2)),
        list(np.arange(2).astype("datetime64[D]")),
        list(np.arange(2)),
        list(np.array(["a", "b"])),
        list(np.float32([0.1, 0.2])),
        [(1, "a"), (np.int8(2), "a")],
        [b"a", b"b"],
        list(Level),
    ],
    ids=lambda keys: type(keys[0]).__name__,
)
def test_keys_that_are_not_strings_survive(keys):
    tree = {"inner": dict(zip(keys, (1.0, 2.0), strict=True))}
    encoding.check_storable(tree)
    assert encoding.decode(encoding.encode(tree)) == tree


@pytest.mark.parametrize("method", ["save", "checkpoint"])
def test_a_key_that_cannot_be_stored_is_refused(method, tmp_path):
    def run(**options):
        start = {datetime.timedelta(days): 0.0 for days in (1, 2)}
        logdensity = lambda x: -sum(value**2 for value in x.values())
        kernel = jaxmc.mcmc.RandomWalk(1.0)
        return jaxmc.sample(KEY, logdensity, start, kernel, num_warmup=0, **options)

    with pytest.raises(TypeError, match=r"timedelta.*cannot be stored"):
        run().save(tmp_path / "run") if method == "save" else run(checkpoint=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_a_node_whose_children_share_a_name_is_refused():
    class Twins(list):
        pass

    keys = [jax.tree_util.DictKey(key) for key in (1, "1")]
    jax.tree_util.register_pytree_with_keys(
        Twins, lambda x: (list(zip(keys, x, strict=True)), None), lambda _, xs: Twins(xs)
    )
    with pytest.raises(TypeError, match="cannot be stored whole"):
        encoding.check_storable(Twins([1.0, 2.0]))


@pytest.mark.parametrize("version", [3, 4])
def test_an_ordered_dict_keeps_its_order_and_so_its_metric(version, tmp_path):
    """The file must never be regenerated."""
    path = HERE / "checkpoint_v3_ordered.jaxmc"
    if version == 4:
        old_run.sample_ordered(None).save(path := tmp_path / "run")
    loaded = jaxmc.load(path, old_run.ORDERED)
    assert type(loaded.draws) is collections.OrderedDict
    assert list(loaded.draws) == list(loaded.state.position) == ["z", "a"]
    more = jaxmc.sample(KEY, old_run.ORDERED, loaded, num_draws=2000)
    spreads = [float(x.std()) for x in more.draws.values()]
    assert spreads == pytest.approx([100, 0.01], rel=0.1)


def test_a_version_3_checkpoint_resumes(tmp_path):
    (path := tmp_path / "run").write_bytes((HERE / "checkpoint_v3_ordered.jaxmc").read_bytes())
    stored, longer = jaxmc.load(path), old_run.sample_ordered(path, num_draws=40)
    assert_same(jax.tree.map(lambda x: x[:, :20], longer.draws), stored.draws)


def test_keys_that_version_3_did_not_store_go_by_their_place():
    """The file has two dates for keys, and must never be regenerated."""
    draws = jaxmc.load(HERE / "result_v3_dates.jaxmc").draws
    assert {key: round(float(x.mean()), -1) for key, x in draws.items()} == {
        "date 0": 0,
        "date 1": 50,
    }
