"""Models as Pyro distributions and programs. Importing any of these modules loads Pyro."""
