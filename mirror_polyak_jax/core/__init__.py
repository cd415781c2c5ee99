"""Pytrees, checks, loops and rounding: what every layer uses."""
