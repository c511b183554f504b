"""Checkpoints: nothing that was computed is lost, and no other run is mixed in."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import mcmc
from jaxmc.run import driver, progress
from jaxmc.storage import archive, checkpoint
from tests.run.targets import GAUSSIAN, KEY, SCALES, START, assert_mean, assert_same, gaussian
from tests.storage import killed, old_run

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree:jaxmc.SamplingWarning")


def run(path, **change):
    options = {"key": KEY, "target": GAUSSIAN, "position": START, "num_draws": 50} | change
    return jaxmc.sample(**options, checkpoint=path)


def at_step(monkeypatch, step, action):
    """Call `action` once, after the first chunk that reaches a step."""
    pending = [action]

    def show(self, now, total):
        if now >= step and pending:
            pending.pop()()

    monkeypatch.setattr(progress.Progress, "show", show)


def test_twenty_kills_change_nothing(tmp_path):
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, killed.__file__, tmp_path / "run"]
    lives = subprocess.run(
        command, env=os.environ | cache, capture_output=True, text=True, check=True
    )
    assert lives.stdout.split() == [str(-signal.SIGKILL)] * killed.NUM_KILLS + ["0"], lives.stderr
    assert_same(jaxmc.load(tmp_path / "run"), killed.sample().replace(target=None))


@pytest.mark.parametrize("step", [5, 90])
def test_ctrl_c_keeps_what_was_done(step, tmp_path, monkeypatch, request):
    # A background job starts with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    at_step(monkeypatch, step, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "run", checkpoint_interval=1e-9)
    assert jaxmc.load(tmp_path / "run").num_steps == step
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same(run(tmp_path / "run"), run(None))


def test_a_finished_run_is_extended_without_rewriting_its_draws(tmp_path):
    path = tmp_path / "run"
    run(path)
    with path.open("rb", buffering=0) as file:
        start = archive.Archive(file, "").header.rows_start
    rows = path.read_bytes()[start:]
    assert_same(run(path, num_draws=120), run(None, num_draws=120))
    assert path.read_bytes()[start:].startswith(rows)
    assert_same(run(path).draws, run(None).draws)


def test_a_full_disk_keeps_the_last_save_and_the_run(tmp_path, monkeypatch):
    write = archive.Archive._write

    def write_if_room(self, offset, data):
        if offset + len(data) > self.header.rows_start + 2000 and self.header.num_slots:
            write(self, offset, data[:10])
            raise OSError(28, "No space left on device")
        write(self, offset, data)

    with monkeypatch.context() as patch:
        patch.setattr(archive.Archive, "_write", write_if_room)
        patch.setattr(checkpoint, "_RUNNING_PER_SAVING", 0)
        with pytest.warns(RuntimeWarning, match="No space"):
            assert_same(run(tmp_path / "run", checkpoint_interval=1e-9), run(None))
    assert 0 < jaxmc.load(tmp_path / "run").num_draws < 50
    assert_same(run(tmp_path / "run"), run(None))


def test_a_second_writer_is_refused(tmp_path, monkeypatch):
    at_step(monkeypatch, 0, lambda: run(tmp_path / "run"))
    with pytest.raises(ValueError, match="another run is writing"):
        run(tmp_path / "run")


FORKING = """
import os, sys
from jaxmc.storage.locking import open_alone
with open_alone(sys.argv[1]):
    if not os.fork():
        print("forked", flush=True)
        sys.stdin.read()
    os._exit(0)
"""


def test_a_forked_child_does_not_keep_the_lock(tmp_path):
    command, pipe = [sys.executable, "-c", FORKING, tmp_path / "run"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as parent:
        assert parent.stdout.readline() == b"forked\n"
        parent.wait()  # The child lives until its input is closed.
        assert run(tmp_path / "run").num_draws == 50


def truncated(x, scales):
    return jnp.where(x[1] < 5, gaussian(x, scales), -jnp.inf)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"key": jax.random.key(1)}, "key"),
        ({"kernel": mcmc.RandomWalk(2.5)}, "kernel"),
        ({"target": jaxmc.Target(gaussian, SCALES + np.float32(1e-6))}, "target data"),
        ({"target": jaxmc.Target(lambda x, s: 2 * gaussian(x, s), SCALES)}, "log density"),
        ({"position": START + 1}, "start"),
        ({"target": jaxmc.Target(truncated, SCALES)}, "log density"),
        ({"thin": 2}, "thin"),
        ({"reparameterize": False}, "reparameterize"),
        ({"keep": jnp.sum}, "shape"),
    ],
)
def test_another_run_is_refused(change, part, tmp_path):
    path, usual = tmp_path / "run", {"kernel": mcmc.RandomWalk(2.0), "num_warmup": 0}
    run(path, **usual)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another run: .*{part}"):
        run(path, **usual | change)
    assert path.read_bytes() == before


def test_other_data_in_a_closure_are_refused(tmp_path):
    def run_on(data):
        def logdensity(x):
            return -jnp.mean((x[0] - data) ** 2) - x[1] ** 2

        return run(tmp_path / "run", target=logdensity, kernel=mcmc.RandomWalk(2.0), num_warmup=0)

    data = np.linspace(-1, 1, 500, dtype=np.float32)
    assert_same(run_on(data).draws, run_on(data.copy()).draws)
    with pytest.raises(ValueError, match="target data"):
        run_on(np.append(data[:-1], np.float32(1.000001)))


def test_a_damaged_or_foreign_file_is_left_alone(tmp_path):
    path = tmp_path / "run"
    run(path).save(tmp_path / "saved")
    whole = path.read_bytes()
    faults = [(whole[:-1], "cut short"), (b"some notes", "not a jaxmc")]
    faults += [((tmp_path / "saved").read_bytes(), "not a checkpoint")]
    for index in (20, 100, len(whole) // 2, len(whole) - 1):
        faults += [(whole[:index] + bytes([whole[index] ^ 1]) + whole[index + 1 :], "corrupt")]
    for content, message in faults:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            run(path)
        assert path.read_bytes() == content


def test_a_version_1_checkpoint_from_the_middle_of_warm_up_resumes(tmp_path):
    """The file must never be regenerated."""
    path = shutil.copy(Path(__file__).with_name("checkpoint_v1.jaxmc"), tmp_path)
    assert jaxmc.load(path).num_steps == 15
    assert_mean(run(path, num_draws=1000), jnp.square, SCALES**2)


def test_a_version_1_checkpoint_of_many_chains_keeps_the_default_kernel_of_its_day(tmp_path):
    """The file must never be regenerated."""
    path = shutil.copy(Path(__file__).with_name("checkpoint_v1_many_chains.jaxmc"), tmp_path)
    assert (jaxmc.load(path).num_steps, jaxmc.load(path).num_draws) == (15, 0)
    result = old_run.sample_many(path, num_draws=50)
    assert isinstance(result.kernel, jaxmc.mcmc.HMC)
    assert_mean(result, jnp.square, old_run.RATES**-2)


def test_a_version_2_checkpoint_from_the_middle_of_warm_up_resumes(tmp_path):
    """The file must never be regenerated."""
    path = shutil.copy(Path(__file__).with_name("checkpoint_v2.jaxmc"), tmp_path)
    stored = jaxmc.load(path)
    assert (stored.num_steps, stored.kernel.near_normal) == (25, None)
    assert_mean(old_run.sample_by_default(path), jnp.square, old_run.RATES**-2)


@pytest.mark.parametrize("name", ["warming_up", "drawing"])
def test_a_version_4_checkpoint_goes_on_in_its_coordinates(name, tmp_path):
    """The files must never be regenerated."""
    path = shutil.copy(Path(__file__).with_name(f"checkpoint_v4_{name}.jaxmc"), tmp_path)
    stored = jaxmc.load(path, old_run.funnel)
    assert stored.warmup.funnels == ("x[0] sets the scale of x[1:5].",)
    assert stored.num_draws == (20 if name == "drawing" else 0)
    results = [old_run.sample_funnel(path)]
    if stored.num_draws:
        assert_same(results[0].draws[:, :20], stored.draws)
        results.append(jaxmc.sample(jax.random.key(1), old_run.funnel, stored))
    for result in results:
        assert result.warnings == ()
        assert_mean(result, lambda x: x[0] ** np.array([1, 2]), [0, 9])


def test_a_version_6_checkpoint_keeps_its_map(tmp_path):
    """The file must never be regenerated. The point is what that version's code gave."""
    path = shutil.copy(Path(__file__).with_name("checkpoint_v6_map.jaxmc"), tmp_path)
    stored = jaxmc.load(path)
    assert stored.warmup.funnels == ("x[0] sets the scale of x[1:6].",)
    point = [-1.0, -0.30926058, -0.04178119, 0.13160613, 0.42468497, 0.56001502]
    x, _ = stored.kernel.bijection.forward(jnp.linspace(-1, 1, 6))
    np.testing.assert_allclose(x, point, atol=1e-6)
    result = jaxmc.sample(jax.random.key(0), old_run.walk, np.ones(6), checkpoint=path)
    assert_mean(result, lambda x: x[0] ** np.array([1, 2]), [0, 1])


def test_a_version_5_checkpoint_of_several_leaves_goes_on(tmp_path):
    """The file must never be regenerated."""
    path = shutil.copy(Path(__file__).with_name("checkpoint_v5_leaves.jaxmc"), tmp_path)
    stored, result = jaxmc.load(path), old_run.sample_leaves(path)
    assert_same(jax.tree.map(lambda x: x[:, :20], result.draws), stored.draws)
    assert_mean(result, lambda p: jnp.append(p["x"] ** 2, p["rate"]), [*old_run.RATES**-2, 3])


def test_a_version_5_checkpoint_drops_the_history_that_there_is_no_room_for(tmp_path, monkeypatch):
    def run(**options):
        logdensity, path = lambda x: -0.5 * jnp.sum(x**2), tmp_path / "run"
        return jaxmc.sample(jax.random.key(0), logdensity, np.ones(130), checkpoint=path, **options)

    with monkeypatch.context() as patch:
        patch.setattr("jaxmc.storage.archive.VERSION", 5)
        first = run(num_draws=300)
    monkeypatch.setattr("jaxmc.adapt.warmup._MOST_ENTRIES", 1)
    assert_same(run(num_draws=400).draws[:, :300], first.draws)


def test_many_chains_resume_to_the_same_draws(tmp_path, monkeypatch):
    path, whole, pool = tmp_path / "run", old_run.sample_many(None), driver.Run.pool

    def stop_in_the_second_window(run, state):
        if state.shared.window.start > 0:
            raise KeyboardInterrupt
        return pool(run, state)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(driver.Run, "pool", stop_in_the_second_window)
        patch.setattr(checkpoint, "_RUNNING_PER_SAVING", 0)
        old_run.sample_many(path, checkpoint_interval=1e-9)
    assert 0 < jaxmc.load(path).num_steps < whole.warmup.num_steps
    assert_same(old_run.sample_many(path).draws, whole.draws)


def test_a_version_1_checkpoint_is_rewritten_with_room_for_more_state(tmp_path, monkeypatch):
    """The file must never be regenerated."""
    path = Path(shutil.copy(Path(__file__).with_name("checkpoint_v1_given_step.jaxmc"), tmp_path))
    before = path.read_bytes()
    assert (jaxmc.load(path).num_steps, jaxmc.load(path).num_draws) == (40, 0)

    def no_room(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="space"):
        patch.setattr(archive.Archive, "_write", no_room)
        old_run.sample(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]

    result = old_run.sample(path, num_draws=400)
    assert_mean(result, None, 3 / old_run.RATES)
    assert_same(jaxmc.load(path).draws, result.draws)
    assert_same(old_run.sample(path, num_draws=500).draws[:, :400], result.draws)
