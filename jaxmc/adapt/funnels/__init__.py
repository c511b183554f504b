"""Learning coordinates that take out funnels, from one window's draws and some experiments.

Draws show only what goes with a scale, and never reach far into its neck. So we also evaluate the
target at points of our own choice. Probes along each axis show which coordinates are scales, and
how the others are coupled. Variational inference then fits the law of those, given the scales.
"""
