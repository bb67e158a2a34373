"""How a run is judged, and what the user is told."""
