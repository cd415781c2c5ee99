"""Exact cuts, and the parts that only it uses."""
