"""What is doubtful about each fit, as flags with their evidence."""
