"""Designs, their products, Newton's method, and the multinomial model."""
