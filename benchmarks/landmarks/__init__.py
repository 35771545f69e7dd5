"""The landmark field against the number of rows."""
