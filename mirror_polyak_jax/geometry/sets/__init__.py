"""Constraint sets, with their Euclidean projections."""
