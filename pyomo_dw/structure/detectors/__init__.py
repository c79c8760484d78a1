"""Detectors propose cuts of the constraint-variable graph. They never judge them."""
