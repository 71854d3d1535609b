"""The quickstart's toy: write, copy, rename or append a file."""
