"""What the user declares: the function, its variables, its constraints and its instances."""
