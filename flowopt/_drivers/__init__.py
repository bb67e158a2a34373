"""The public entry points, each of which checks its arguments and then runs the solve."""
