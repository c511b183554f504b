"""One rule for each quantity that warm-up tunes."""

from jaxmc.adapt.rules.custom import Custom
from jaxmc.adapt.rules.depth import Depth
from jaxmc.adapt.rules.given_step import GivenStep
from jaxmc.adapt.rules.metric import FittedMetric
from jaxmc.adapt.rules.normality import LocalSteps, Normality, StepJitter
from jaxmc.adapt.rules.repeats import Repeats
from jaxmc.adapt.rules.step_size import StepSize
from jaxmc.adapt.rules.trajectory import Trajectory

# In the order in which they pool: each builds on what those before it have settled.
METRIC, GIVEN_STEP, STEP_SIZE = FittedMetric(), GivenStep(), StepSize()
DEPTH, TRAJECTORY, CUSTOM = Depth(), Trajectory(), Custom()
ALL = (METRIC, GIVEN_STEP, STEP_SIZE, DEPTH, TRAJECTORY, CUSTOM)
# Not for a part of a kernel, which the other parts may hold back, or whose target they may move.
NORMALITY = Normality()
WHOLE_KERNEL = (NORMALITY, LocalSteps(), StepJitter(), Repeats())
