"""The Bregman projection onto a cut, and its root-finder."""
