"""Where the default flow ends, and what each of its rules is for."""
