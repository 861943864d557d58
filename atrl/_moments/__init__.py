"""Target summaries: moments that stand in for rows, and what they disclose."""
