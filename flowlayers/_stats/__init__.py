"""Statistics that every product shares."""
