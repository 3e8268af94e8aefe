"""A file for each kind of result. `casgrey.report.dispatch` finds the one for a result's type."""
