"""Words, figures and documents, from the tables of `results`."""
