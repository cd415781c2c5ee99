"""Frames, labels and matrices in; arrays and operators out."""
