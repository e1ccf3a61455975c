"""Finer meshes of a distributed one, with its groups, and the transfers between them."""
