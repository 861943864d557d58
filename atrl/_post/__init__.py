"""What is computed from a fit: hypotheses, predictions and margins."""
