"""Moving a labelled source onto an unlabelled target, class by class."""
