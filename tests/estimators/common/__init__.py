"""The checks that every registered method must pass. A new method joins them by being registered."""
