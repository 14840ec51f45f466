"""The proximal map of a penalty that has only a `forward`. `map.py` says which method serves which penalty."""
