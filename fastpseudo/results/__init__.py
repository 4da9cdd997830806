"""Numbers become labelled tables."""
