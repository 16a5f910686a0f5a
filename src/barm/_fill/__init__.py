"""One verb for any data: work out what they are, and fill them as that."""
