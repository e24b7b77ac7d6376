"""CopulaCHARN."""
