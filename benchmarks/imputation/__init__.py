"""FlowImputer against the imputers in common use."""
