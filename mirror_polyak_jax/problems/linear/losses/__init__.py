"""Losses of the predictions."""
