"""What each command takes from a file."""
