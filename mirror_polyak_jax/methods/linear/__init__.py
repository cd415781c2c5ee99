"""The default methods for linear models, which use their structure."""
