"""Treatment that starts within a grace period."""
