"""The keywords, checked against each other, become a `Plan`."""
