"""What the user describes: plants, their uncertainty, and the gains that are allowed."""
