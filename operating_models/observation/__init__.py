"""What is seen of a stock: the kinds of data, what each measures, and how each is sampled."""
