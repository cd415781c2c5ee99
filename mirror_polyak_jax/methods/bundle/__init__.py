"""The level bundle method, for functions with kinks."""
