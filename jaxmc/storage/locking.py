"""One writer for each checkpoint."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import BinaryIO


@contextlib.contextmanager
def open_alone(path: str) -> Iterator[BinaryIO]:
    """The file, unbuffered and created if need be, with a lock that no forked child keeps."""
    import fcntl  # here, so that systems without it can still do all the rest

    with open(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"{path} is in use: another run is writing to it. Wait for it, or use another path."
            ) from None
        _closed_in_children().add(file)
        try:
            yield file
        finally:
            _closed_in_children().remove(file)
            if not file.closed:  # a new child may not have closed its copy yet
                fcntl.flock(file, fcntl.LOCK_UN)


@functools.cache
def _closed_in_children() -> set[BinaryIO]:
    """A child shares its parent's locks, and would hold them even after the parent was killed."""
    files: set[BinaryIO] = set()

    def close_all() -> None:
        for file in files:
            file.close()

    os.register_at_fork(after_in_child=close_all)
    return files
