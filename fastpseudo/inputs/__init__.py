"""The user's table and options, checked once, become one frozen cohort of plain arrays and one plan."""
