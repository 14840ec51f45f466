"""From text to a table: decoding, splitting, finding the header, and reading the rows."""
