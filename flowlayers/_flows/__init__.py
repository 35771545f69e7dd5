"""Moving particles, or training modules, with a field."""
