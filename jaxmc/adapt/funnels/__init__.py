"""Learning coordinates that take out funnels, from one window's draws and some experiments.

Draws show only what goes with a scale, and never reach far into its neck. So we also evaluate the
target at points of our own choice, and compare its gradients at several values of the scale. All
that the scale does not touch, such as a likelihood, cancels in those differences.
"""
