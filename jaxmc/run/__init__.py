"""Running chains. Its public names live at the top of the package."""

from jaxmc.diagnostics.runs.causes import Cause
from jaxmc.run.result import Result, load
from jaxmc.run.sampling import sample
from jaxmc.run.streaming import Stream, stream
from jaxmc.run.until import sample_until

__all__ = ["Cause", "Result", "Stream", "load", "sample", "sample_until", "stream"]
