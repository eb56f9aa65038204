"""Reductions: each turns a request into a simpler one, and takes its result back."""
