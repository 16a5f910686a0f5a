"""What the user gave, checked and put in the form that every engine takes."""
