"""The one wrapper around highspy: in a thread, or in a child process."""
