"""Reading matrices and labels from files."""
