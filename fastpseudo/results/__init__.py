"""From the rows' derivatives to variances, intervals, tests, tables and plots."""
