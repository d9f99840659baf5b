"""What operators are told about the guarantee and the goal. No command depends on it."""
