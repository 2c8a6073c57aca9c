"""Stands in for the Python binding of sonic-swss-common."""
