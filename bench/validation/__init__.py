"""Bias, coverage and the rates of warnings, by simulation."""
