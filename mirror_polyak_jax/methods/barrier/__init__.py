"""The interior-point method, for smooth functions."""
