"""Formulas: parsing, factors, transforms, and the fitted encoding."""
