"""An uncertain system in balanced units. Start with `scaled_system.py`, then `kinds.py`."""
