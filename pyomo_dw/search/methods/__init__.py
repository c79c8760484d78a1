"""The values of the option `method`, a file each."""
