"""The methods that the paper compares mirror Polyak with."""
