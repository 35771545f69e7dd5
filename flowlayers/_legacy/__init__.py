"""Every migration of stored state, from formats 1 to 3, with a file for each product."""
