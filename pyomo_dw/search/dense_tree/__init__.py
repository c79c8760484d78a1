"""Branch-cut-and-price on a compiled dense master, for few linking rows and fast blocks."""
