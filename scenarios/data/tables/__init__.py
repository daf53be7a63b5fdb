"""From a file's bytes to headings and columns of cells."""
