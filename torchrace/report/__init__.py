"""What users read: the console, TensorBoard, tables, figures and the page."""
