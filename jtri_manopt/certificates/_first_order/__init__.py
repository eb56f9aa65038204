"""The paper's results, which drop terms of second order: estimates, not guarantees."""
