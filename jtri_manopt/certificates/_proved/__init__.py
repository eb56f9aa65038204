"""The enclosure, which docs/proofs.md proves with every term and rounding error."""
