"""Judging a whole run of `sample`: its status, its causes and its warnings."""
