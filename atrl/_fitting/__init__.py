"""Runs the numerical layers on a study, and names what goes wrong."""
