"""What is said of many runs at once: their listing, their training budgets, and a meta-analysis."""
