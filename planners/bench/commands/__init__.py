"""The `tsa-gym` commands that compare and list."""
