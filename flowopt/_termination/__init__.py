"""The stopping tests, and the reports of their results to the user."""
