"""The ways to run the operations. Tiles are the reference for all of them."""
