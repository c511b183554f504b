"""The threads that share out a call's work."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any


class Pool(ThreadPoolExecutor):
    """A pool that also serves a thread that outlives the main one.

    Python's own pools refuse all work once that has ended.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size, "jaxmc")
        self._places = threading.Semaphore(size)

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        try:
            return super().submit(function, *args, **kwargs)
        except RuntimeError as error:
            if "interpreter shutdown" not in str(error):
                raise
        future: Future = Future()

        def run() -> None:
            try:
                if future.set_running_or_notify_cancel():
                    future.set_result(function(*args, **kwargs))
            except BaseException as error:
                future.set_exception(error)
            finally:
                self._places.release()

        self._places.acquire()
        try:
            threading.Thread(target=run, name="jaxmc").start()
        except RuntimeError:  # some versions of Python start no thread by then
            run()
        return future
