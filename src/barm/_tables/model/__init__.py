"""The model of a table's rows, and how it is learned."""
