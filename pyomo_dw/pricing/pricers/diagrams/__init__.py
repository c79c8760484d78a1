"""Integer blocks whose points can be listed, or laid out as a decision diagram."""
