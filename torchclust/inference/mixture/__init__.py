"""Fitting any mixture: the EM loop, the proximal solver, starts and the search over strengths."""
