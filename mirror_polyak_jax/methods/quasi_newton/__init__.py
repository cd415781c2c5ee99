"""L-BFGS in the dual coordinates of the maps, and its handover to Newton steps."""
