"""Each format's reader, and its writer if it can write itself back."""
