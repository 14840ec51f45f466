"""The algorithms behind proximal maps that have no formula. They see only tensors."""
