"""What the modeller knows beyond the model: priorities, callbacks, cuts and lazy constraints."""
