"""Chooses a few of many candidates, and proves the choice; dense algebra in NumPy and SciPy."""
