"""Arguments in, tables and files out."""
