"""The steppings: how diffrax advances a flow."""
