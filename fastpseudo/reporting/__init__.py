"""Words and plots, from an analysis and the tables that `results` makes of it."""
