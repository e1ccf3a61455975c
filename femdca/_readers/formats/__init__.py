"""A parser for each mesh format. Each returns a `RawMesh`, and `detect` chooses among them."""
