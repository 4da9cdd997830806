"""The entry points. Each checks its input, runs the stages, and raises the warnings that they logged."""
