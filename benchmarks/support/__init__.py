"""Processes, HTTP and reporting, shared by the harnesses."""
