"""Study files: finding, reading, changing and copying them."""
