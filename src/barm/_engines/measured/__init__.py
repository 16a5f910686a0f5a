"""The engine for real data under any operator. It needs only the two products."""
