"""The stages of the fit of a noisy family, which `_method._by_fit` lists."""
