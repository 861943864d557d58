"""Formulas: parsing, factors, transforms, and the row-free encoding."""
