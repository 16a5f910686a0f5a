"""The paper's experiments, as `barm reproduce` runs them."""
