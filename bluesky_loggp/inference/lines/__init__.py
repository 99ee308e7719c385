"""Peaks in the counts of a scan along one axis: their line shapes, their fit, and the search for them."""
