"""FlowAdapter against its own parts and the adaptation methods in common use."""
