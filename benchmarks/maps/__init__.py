"""Maps for new rows: known distortions, and real batch effects."""
