"""Saved estimators: the schemas, the encoding and the migrations."""
