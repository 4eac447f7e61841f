"""Power networks, and the studies that make a design for each of their links."""
