"""Users' data frames: columns, dtypes, labels and survey columns."""
