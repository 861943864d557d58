"""Arrays, solvers and containers that every layer shares."""
