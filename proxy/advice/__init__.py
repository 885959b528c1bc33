"""What to tell the operator, from what the engine saw. Nothing here is ever applied."""
