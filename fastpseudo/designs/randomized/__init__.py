"""A randomized trial, adjusted by cross-fitted predictions."""
