"""Compiled programs, kept for the life of the process and on disk."""
