"""Three instances and one Redis under load and random faults, with every response checked."""
