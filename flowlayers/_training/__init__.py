"""Scheduling, saving and logging inside a training loop. No mathematics."""

from flowlayers._legacy.sharded import extend_planner

extend_planner()
