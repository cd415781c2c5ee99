"""The interior-point method for a smooth function, on a set and with or without rows."""
