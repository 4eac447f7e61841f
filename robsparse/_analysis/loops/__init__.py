"""The parts of `scaled_loop.Loop`: its error bounds, its deviation, and its forms for a search.

Start with `enclosures.py`.
"""
