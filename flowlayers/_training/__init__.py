"""Scheduling, saving and logging inside a training loop. No mathematics."""
