"""The reasons for which a run may be unreliable, for a program to tell apart."""

import enum


class Cause(enum.IntFlag):
    """Flags for what is wrong with a run. `Result.causes` has one for each of its warnings.

    Examples:
        >>> causes = jaxmc.Cause.DISAGREEMENT | jaxmc.Cause.LOW_ESS
        >>> bool(causes & jaxmc.Cause.DIVERGENCES), [cause.name for cause in causes]
        (False, ['DISAGREEMENT', 'LOW_ESS'])
    """

    FAILED = enum.auto()
    """The run failed, or was found unreliable by a check that cannot be made again."""
    ROUNDING = enum.auto()
    """The type of the position or of the log density has too few digits."""
    DIVERGENCES = enum.auto()
    """Some trajectories diverged."""
    INVALID = enum.auto()
    """The log density or its gradient was NaN or +inf at some proposal."""
    CAPPED = enum.auto()
    """A loop in the kernel hit its cap."""
    FEW_ROUND_TRIPS = enum.auto()
    """Few replicas of parallel tempering crossed all the temperatures."""
    NOISE = enum.auto()
    """The estimates of a `Noisy` or a `Minibatch` target are too noisy."""
    STUCK = enum.auto()
    """Some chain never moved."""
    DRIFT = enum.auto()
    """Many short chains still move together."""
    TREE_DEPTH = enum.auto()
    """Many trajectories of NUTS hit `max_depth`."""
    RESTARTS = enum.auto()
    """Warm-up moved chains out of a minor mode, so there may be more modes."""
    UNSETTLED = enum.auto()
    """Warm-up reached its longest length."""
    DISAGREEMENT = enum.auto()
    """R-hat is too high."""
    LOW_ESS = enum.auto()
    """Some effective sample size is under 400."""
    NO_ESS = enum.auto()
    """The draws are constant, not finite, or too few to judge."""
    LOW_BFMI = enum.auto()
    """The energy changes too slowly to explore the tails."""
    NECK = enum.auto()
    """The chains reach into a neck that no learned coordinates take out."""
