"""This back end runs many instances of a program at once, one in each vector lane."""
