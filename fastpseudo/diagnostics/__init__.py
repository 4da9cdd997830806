"""When a result cannot be trusted. Each check is a function from the `Evidence` to a `Finding`, or to None where it
does not apply. A check fails only if its fault is both material and more than noise.
"""
