"""`Effects` and its siblings. They are thin: numbers become labelled tables in the modules beside them."""
