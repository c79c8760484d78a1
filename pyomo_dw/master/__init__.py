"""The restricted master and the column-generation loop."""
