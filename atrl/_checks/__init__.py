"""Checks of a fit: diagnostics, sensitivity, backtest and validation."""
