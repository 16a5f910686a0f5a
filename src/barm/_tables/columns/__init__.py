"""What each column is, and how it is prepared for the model."""
