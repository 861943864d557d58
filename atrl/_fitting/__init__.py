"""Estimation, the combining of fits, and their warnings."""
