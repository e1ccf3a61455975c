"""Problems, runs and their outcomes; knows nothing of file formats."""
