"""fl.posterior beside other samplers, on targets whose moments are known."""
