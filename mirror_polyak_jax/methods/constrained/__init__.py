"""The methods for a problem with constraints."""
