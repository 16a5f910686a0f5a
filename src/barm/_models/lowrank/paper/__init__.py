"""The paper's symmetric and column forms, and their posteriors."""
