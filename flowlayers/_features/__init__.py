"""Feature spaces: fields among features, and maps that learn the features."""
