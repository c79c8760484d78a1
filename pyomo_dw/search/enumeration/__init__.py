"""Close a small gap by listing every column within it, and searching the list."""
