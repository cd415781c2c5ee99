"""The default methods for matrix games."""
