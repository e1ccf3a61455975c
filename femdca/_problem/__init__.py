"""A problem: its arguments checked, and its parts assembled and put together."""
