"""Measurements of bestby. Each command prints what it measured, and its targets as met or missed."""
