"""Arguments, progress and exit status; knows nothing of numerics."""
