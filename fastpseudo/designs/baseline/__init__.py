"""Arms that are known at time 0, in observational data."""
