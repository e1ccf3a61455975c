"""The files that femdca writes: result folders and checkpoints."""
