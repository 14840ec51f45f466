"""Telling a table's parts apart: names, annotations, summaries, data, and the axis that holds the samples."""
