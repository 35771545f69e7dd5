"""A log-ratio and its gradient from local fits at landmarks, in time linear in the rows."""
