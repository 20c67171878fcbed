"""Compiled loops, vectors, threads, and the machine's cores and memory."""
