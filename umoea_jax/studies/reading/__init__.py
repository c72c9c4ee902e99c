"""Reading other algorithms' results from CSV files."""
