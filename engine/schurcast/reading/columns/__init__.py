"""From a `Table` to the roles of its columns. Every known column name is in this package."""
