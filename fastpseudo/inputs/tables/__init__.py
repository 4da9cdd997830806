"""The user's table, checked once, becomes a `Cohort`."""
