"""The estimating equations, on arrays."""
