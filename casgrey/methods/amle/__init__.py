"""Approximate maximum likelihood with spline states."""
