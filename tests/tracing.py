"""Count the traces of a function that lead to compiling it."""

import sys
import traceback

from jaxmc._compiler import fingerprint


def count_trace(traces):
    """Add to the list, unless the trace only checks that the function is unchanged."""
    frames = traceback.walk_stack(sys._getframe())
    if all(frame.f_code is not fingerprint.__code__ for frame, _ in frames):
        traces.append(None)
