"""Rules that propose points. The one loop in ``solvers/driver.py`` runs them all."""
