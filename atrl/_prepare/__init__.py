"""From encoded samples to the arrays of the estimating equations."""
