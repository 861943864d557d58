"""Density ratios and imputation models, on arrays."""
