"""`check_algorithm`, which tries an algorithm against the contract."""
