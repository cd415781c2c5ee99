"""Primal-dual Newton steps in the geometry of the feasible set."""
