"""The primal-dual interior-point step, and the cones that it works on."""
