"""From the rows' derivatives to covariances, intervals, bands, tests and pooled results, as arrays."""
