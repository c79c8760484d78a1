"""What the user reads: log, summary, plots and HTML."""
