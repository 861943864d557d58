"""The sandwich and the bootstrap, on arrays."""
