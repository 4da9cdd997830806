"""A target trial, or a sequence of them, emulated from person-periods."""
