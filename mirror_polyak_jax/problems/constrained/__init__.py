"""A function with constraints beside its set, and quadratic programmes."""
