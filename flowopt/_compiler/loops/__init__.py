"""This back end runs one instance of a program, as loops over the long axes of its arrays."""
