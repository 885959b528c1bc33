"""Runs a request log through the freshness code on a virtual clock."""
