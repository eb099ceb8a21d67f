"""Reading the files that users bring, and the `solve` command."""
