"""From a table to blocks of rows that share a pattern of missing cells."""
