"""Click models, the logged rule, value bounds and distributions. No I/O."""
