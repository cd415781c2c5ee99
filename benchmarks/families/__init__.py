"""The families of problems that ``reliability.py`` sweeps."""
