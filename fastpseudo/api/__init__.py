"""The entry points, and `Effects` and its siblings, which only hand over."""
