"""The methods, one a file. Each chains stages from `models`, and none computes a variance."""
