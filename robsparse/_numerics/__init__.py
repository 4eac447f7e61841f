"""Tools that know nothing of plants or gains: equations, descent, input checks, tables."""
