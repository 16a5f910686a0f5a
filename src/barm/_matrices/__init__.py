"""`complete` and `recover`: their inputs, their result and its diagnosis."""
