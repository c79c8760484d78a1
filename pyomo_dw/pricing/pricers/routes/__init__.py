"""Blocks that are one vehicle's route."""
