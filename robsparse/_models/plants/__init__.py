"""From a system to a checked plant from [d; u] to [z; y]. Start with `plant.py`."""
