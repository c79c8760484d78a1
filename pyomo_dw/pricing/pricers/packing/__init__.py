"""Knapsacks, stable sets and packing with conflicts."""
