"""Tables, plots and saved results."""
