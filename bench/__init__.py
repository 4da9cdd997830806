"""Measurements of speed, memory and coverage. Nothing here is installed."""
