"""What a fit returns. Each file adds one group of methods to `Results`."""
