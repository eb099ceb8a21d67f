"""The `tsa-gym` command, with a file for each subcommand."""
