"""The sums behind the checks."""
