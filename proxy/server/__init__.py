"""Client connections: parsing, deadlines, the hit lane and tunnels."""
