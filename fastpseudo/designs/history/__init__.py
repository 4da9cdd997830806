"""Events that recur, and the states that patients pass through."""
