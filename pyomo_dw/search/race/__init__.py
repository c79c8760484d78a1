"""`auto`: HiGHS and branch-and-price side by side."""
