"""The paper's observable matrices of a symmetric tensor, and their bounds."""
