"""What all compiled code shares. Of these modules, only `bundle` loads without numba."""
