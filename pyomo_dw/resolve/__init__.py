"""What one solve keeps for the next, and the state file."""
