"""The method of Arastoo and Bahavarnia as they state it, in LMIs. Start with `algorithm1.py`."""
