"""What any family's learning is made of: an estimator's advice, and the program that bounds it."""
