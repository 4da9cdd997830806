"""Formulas and lists of columns become design matrices."""
