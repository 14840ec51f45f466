"""The parts of a mixture search: what it varies, its held-out rows, its candidates, and the choice of K."""
