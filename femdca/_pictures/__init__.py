"""Pictures of fields and charts of runs; knows nothing of algorithms."""
