"""The numerical core: the scaled family, its noise, starts and linearizations."""
