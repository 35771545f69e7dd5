"""Training a module by pushing its outputs along a frozen field."""

from flowlayers._flows.loss.module import FlowLoss
from flowlayers._flows.loss.queue import Queue

_Queue = Queue  # Pickles of format version 1 look for it here.

__all__ = ["FlowLoss"]
