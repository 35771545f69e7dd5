"""Training a module by pushing its outputs along a frozen field."""
