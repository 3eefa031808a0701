"""Text, tables, workbooks and TOML as people save them. Every reader builds on these."""
