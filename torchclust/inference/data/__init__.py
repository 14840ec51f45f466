"""Data as the solvers see it: its scaling, and passes over its rows."""
