"""The two listeners, and the process around them."""
