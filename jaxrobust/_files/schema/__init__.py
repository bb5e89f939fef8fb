"""What stored files hold, written out field by field so that a file never depends on how a class is built."""
