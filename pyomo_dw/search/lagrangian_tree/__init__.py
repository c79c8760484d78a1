"""Branch-and-bound without an LP, for blocks that are distinct 0-1 knapsacks."""
