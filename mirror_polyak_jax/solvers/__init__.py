"""The entry points, and the one loop that runs every method."""
