"""Input checks, errors, printouts, pickles and workers. Start with `arrays.py`."""
