"""The stages of an analysis. Each computes its values, and pulls a derivative back to the rows.

A pull-back adds to ``out``, of shape (functions, rows), the derivative of each function with respect to the log of each
row's case weight.
"""
