"""From data frames and formulas to the arrays of a `Problem`."""
