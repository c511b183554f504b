"""Saving a run as it goes, and resuming it."""

import contextlib
import os
import signal
import threading
import time
import warnings
from typing import Any, Protocol, Self

import jax
import numpy as np

from jaxmc.core.pytree import PyTree, named_leaves
from jaxmc.core.target import Target
from jaxmc.storage import migrations, probes, results
from jaxmc.storage.archive import VERSION, Archive, sync_directory
from jaxmc.storage.encoding import encode
from jaxmc.storage.identity import first_difference
from jaxmc.storage.locking import open_alone

_RUNNING_PER_SAVING = 40  # so that saves take at most 2.5% of the time


class Resumable(Protocol):
    """What a checkpoint asks of a run. `jaxmc.run.driver.Run` says what each is."""

    rows: PyTree
    place: Any

    @property
    def step(self) -> int: ...
    def target(self) -> Target: ...
    def identity(self) -> dict[str, Any]: ...
    def stored(self) -> dict[str, Any]: ...
    def snapshot(self) -> tuple[PyTree, PyTree]: ...
    def restore(self, step: int, shared: PyTree, block: PyTree, kernel: Any) -> None: ...


class Checkpoint:
    """A context in which a run is tied to a file. Entering it resumes the run, or first saves it.

    Of several processes, all read the file and one writes it.
    """

    def __init__(self, path: str | os.PathLike[str], run: Resumable, interval: float) -> None:
        self._path, self._run, self._interval = os.fspath(path), run, interval
        self._due, self._num_saved, self._saved_step = 0.0, 0, -1
        self._probes: probes.Probes = None
        self._probed_step = 0
        self._signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        run, writes = self._run, self._run.place.in_charge
        results.check(fields := run.stored())
        with contextlib.ExitStack() as stack:
            self._identity = run.identity()
            self._files = stack.enter_context(contextlib.ExitStack())
            if writes:
                self._archive = Archive(
                    self._files.enter_context(open_alone(self._path)), self._path
                )
            resumes = run.place.agree(writes and self._archive.header.num_slots > 0)
            if resumes and not writes:
                file = stack.enter_context(open(self._path, "rb", buffering=0))
                self._archive = Archive(file, self._path)
            if resumes:
                self._resume(fields["state"].position)
            if not resumes or run.place.agree(writes and self._archive.version < VERSION):
                self._commit()
            if writes:
                sync_directory(self._path)
            self._due = time.monotonic() + self._interval
            self._defer_signals()
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
        self._release_signals()

    def save_if_due(self) -> None:
        """Save if it is time to, or if the process has been told to stop."""
        if self._run.place.agree(self._signal is not None or time.monotonic() >= self._due):
            self.save()
            if self._signal is not None:
                self._release_signals()

    def save(self) -> None:
        """Save now. If the disk refuses, the last save stands and the run goes on in memory."""
        began = time.monotonic()
        try:
            if self._run.step != self._saved_step:
                self._commit()
        except OSError as error:
            warnings.warn(
                f"The checkpoint {self._path} could not be written ({error.strerror}). It still "
                "holds the last save, and the run goes on. Free some space.",
                RuntimeWarning,
                stacklevel=2,
            )
        now = time.monotonic()
        self._due = now + max(self._interval, _RUNNING_PER_SAVING * (now - began))

    def _commit(self) -> None:
        run = self._run
        fields, arrays = run.stored(), _entries(run.snapshot())
        content = results.describe(fields)
        if self._probes is None or run.step > 2 * self._probed_step:  # the chains have moved on
            self._probes, self._probed_step = probes.probe(run.target(), fields), run.step
        content["probes"] = self._probes
        content["run"] = {"identity": self._identity, "arrays": arrays}
        if run.place.in_charge:
            if self._archive.has_room(snapshot := encode(content)):
                self._archive.commit(snapshot, results.pack_rows(fields, self._num_saved), 2)
            else:
                self._rewrite(snapshot, fields)
        self._num_saved, self._saved_step = content["num_draws"], run.step

    def _rewrite(self, snapshot: bytes, fields: dict[str, Any]) -> None:
        """Write the file anew and rename, since it is old, or the state has outgrown its slots."""
        with contextlib.ExitStack() as opened:
            with results.replacing(self._path) as temporary:
                archive = Archive(opened.enter_context(open_alone(temporary)), self._path)
                archive.commit(snapshot, results.pack_rows(fields, 0), 2)
            self._files.close()
            self._files.enter_context(opened.pop_all())
        self._archive = archive

    def _resume(self, like: PyTree) -> None:
        run, archive = self._run, self._archive
        content, blank = results.read_content(archive), run.snapshot()
        with results.blaming(archive):
            stored = content.get("run")
            if stored and archive.version < VERSION:
                stored = migrations.of_run(
                    content, archive.version, self._identity, _entries(blank)
                )
            difference = stored and first_difference(self._identity, stored["identity"])
        if stored is None:
            raise archive.error("is a saved result, not a checkpoint")
        if not difference and probes.differs(run.target(), content.get("probes"), like):
            difference = "log density"
        if difference:
            raise archive.error(f"is from another run: the {difference} is not the same")
        with results.blaming(archive):
            kept, fresh = dict(stored["arrays"]), _entries(blank)
            arrays = [(name, kept[name]) for name, _ in fresh]
            types = [[(name, x.shape, x.dtype) for name, x in e] for e in (arrays, fresh)]
            if types[0] != types[1]:
                raise ValueError("the chains have another state")
            step, self._num_saved = int(content["result"]["num_steps"]), content["num_draws"]
            kernel = content["result"]["kernel"]
        results.unpack_rows(archive, jax.tree.leaves(run.rows))
        shared, block = jax.tree.unflatten(jax.tree.structure(blank), [x for _, x in arrays])
        run.restore(step, shared, block, kernel)
        self._saved_step, self._probes = step, content.get("probes")

    def _defer_signals(self) -> None:
        """Let Ctrl-C, or a scheduler's SIGTERM, wait for the next save. A second one does not."""

        def defer(number: int, _: Any) -> None:
            impatient, self._signal = self._signal is not None, number
            if impatient:
                self._release_signals()

        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, defer)

    def _release_signals(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self._signal = self._signal, None
        if number is not None:
            signal.raise_signal(number)


def default_kernel(path: str | os.PathLike[str]) -> Any:
    """The default kernel of the release that began a checkpoint, or `None` for that of today."""
    # What is wrong with the file is for resuming to say.
    with contextlib.suppress(OSError, ValueError):
        if os.path.isfile(path):
            with open(path, "rb", buffering=0) as file:
                archive = Archive(file, os.fspath(path))
                content = results.read_content(archive)
            with results.blaming(archive):
                return migrations.default_kernel(content["result"]["kernel"])
    return None


def _entries(snapshot: Any) -> list[tuple[str, np.ndarray]]:
    shared, block = snapshot
    return named_leaves([shared], "shared") + named_leaves([block], "block")
